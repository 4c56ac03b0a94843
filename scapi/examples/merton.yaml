# Three assets with constant expected returns, long only: the smallest file
#
# With no factors there is nothing to hedge, so the best weights are the same at every date.
# The numbers are illustrative. Everything is per year, and 5% is the same as 0.05.
market:
  risk_free: 2%
  assets: [stocks, bonds, gold]
  excess_return: [5%, 1%, 1.5%]    # over the risk-free rate
  covariance:                      # volatilities of 16%, 6% and 15%
  - [0.0256, 0.00096, 0.0012]
  - [0.00096, 0.0036, 0.0018]
  - [0.0012, 0.0018, 0.0225]
investor:
  risk_aversion: 4
  horizon: 10                      # years
constraints:
  lower: 0                         # no short sales
  budget: {max: 100%}              # no borrowing; what is not invested is cash
