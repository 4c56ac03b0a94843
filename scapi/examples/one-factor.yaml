# One stock, one predictor, no constraints: the hedging demand at its simplest
#
# This is the model of Kim and Omberg (1996), which has a closed form. The numbers are illustrative.
market:
  risk_free: 2%
  assets: [stock]
  factors: [signal]
  excess_return: [6%]              # the expected excess return is excess_return + loadings * signal
  loadings: [[0.25]]
  covariance: [[0.04]]             # a volatility of 20%
  mean_reversion: [[0.8]]          # per year: a half-life of log(2) / 0.8 years
  factor_mean: [0]
  factor_covariance: [[0.09]]
  cross_covariance: [[-0.03]]      # a correlation of -0.5: the signal rises when the stock falls
investor:
  risk_aversion: 2
  horizon: 1.5                     # years
# To forbid short sales and borrowing:
# constraints: {lower: 0, upper: 1}
