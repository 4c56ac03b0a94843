# Stocks and bonds with a dividend-yield predictor, groups and a budget: a good file to edit
#
# The numbers are illustrative. Everything is per year, and 5% is the same as 0.05.
market:
  risk_free: 2%
  assets: [us_stocks, world_stocks, treasuries, credit]
  factors: [dp]                    # the log dividend yield, less its long-run mean

  # Expected returns over the risk-free rate are excess_return + loadings * dp.
  excess_return: [5%, 5.2%, 1%, 1.9%]
  loadings:                        # a row for each asset, a column for each factor
  - [0.08]
  - [0.07]
  - [0]
  - [0.01]
  covariance:                      # volatilities of 16%, 18%, 6% and 8%
  - [0.0256, 0.0216, 0, 0.0045]
  - [0.0216, 0.0324, 0, 0.0043]
  - [0, 0, 0.0036, 0.0034]
  - [0.0045, 0.0043, 0.0034, 0.0064]

  mean_reversion: [[0.12]]         # a half-life of about six years
  factor_mean: [0]
  factor_covariance: [[0.0225]]
  cross_covariance:                # the yield rises when stocks fall, so stocks hedge their own prospects
  - [-0.0216]
  - [-0.0189]
  - [0]
  - [-0.0036]

investor:
  risk_aversion: 6
  horizon: 10                      # years
  start: {dp: -0.2}                # today; stocks are dearer than usual

constraints:                       # in shares of wealth; what is not invested is cash
  lower: 0                         # no short sales
  upper: {world_stocks: 30%, credit: 25%}
  budget: {max: 100%}              # no borrowing
  groups:
  - {name: stocks, assets: [us_stocks, world_stocks], max: 70%}
  - {name: bonds, assets: [treasuries, credit], min: 20%}
  # gross: 160%                    # the most for the sum of the weights' sizes, where short sales are allowed
  # tracking_error: {max: 3%, benchmark: {us_stocks: 60%, treasuries: 40%}}    # without a benchmark, on volatility
