"""What a `Diffusion` is made of: the user's functions, their checks, and what is found out by calling them."""
