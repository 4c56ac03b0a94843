"""Certified long-horizon portfolio choice under constraints."""
