"""How scapi draws: one look for the report, the figures and a notebook. It knows arrays and names, and no result."""
