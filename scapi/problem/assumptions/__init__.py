"""The `assumptions:` block: a committee's own returns, volatilities and correlations, over a market or alone.

`block` reads it, with the help of `correlations`. `applying` gives the market after it.
"""
