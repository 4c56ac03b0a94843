"""The κ audit and the paper's other checks of the adjoint. docs/audit.md explains them."""
