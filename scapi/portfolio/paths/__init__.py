"""The reduced CRRA adjoint, estimated on guided paths by a CPU kernel or by PyTorch."""
