"""The one loop, and what steers it: budgets, gains, the plateau, the certificate."""
