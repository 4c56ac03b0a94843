"""One iterate of the portfolio engine, and what steers it: budgets, features, the gain and the plateau."""
