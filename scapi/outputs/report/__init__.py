"""report.html, one file that needs no script and no network, and the pictures of an audit and a backtest.

To add a section, list a function of the result in `sections` of `portfolio` or `diffusion`, and write its template.
"""
