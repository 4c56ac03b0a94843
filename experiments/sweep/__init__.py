"""Seeded random problems, solved at default settings and judged by equations that share no code with the solver."""
