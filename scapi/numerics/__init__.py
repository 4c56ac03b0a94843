"""Numerical tools that both engines use: exact QPs, fitted fields, and the compiler of the CPU kernels."""
