"""The generic engine: adjoint policy iteration for any controlled diffusion. docs/diffusions.md explains it."""
