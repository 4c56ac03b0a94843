"""What sets the actions: the fitted adjoints and the Hamiltonian's maximizer, or a network."""
