"""What the CPU kernels are written with: a caching compiler and explicit vector instructions."""
