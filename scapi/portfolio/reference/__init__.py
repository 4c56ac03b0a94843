"""Exact and finite-difference solutions that judge the path solver. Users reach them as `scapi.reference`."""
