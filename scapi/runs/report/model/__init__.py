"""The sections of a Diffusion's report."""
