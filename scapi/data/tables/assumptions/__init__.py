"""Read a consultant's table of returns, volatilities and correlations, whatever its layout.

A `sheet` holds the cells. `matrix` finds the correlations in it, `figures` the returns and volatilities, and `reading`
joins the two by name. What could be read in two ways is refused.
"""
