# One stock and one predictor, with the weight held within ±2.5
#
# The paper gives no parameters. These are the project's own.
market:
  risk_free: 0.02
  assets: [A01]
  excess_return: [0.06]
  covariance:
  - [0.04]
  factors: [F01]
  loadings:
  - [0.25]
  mean_reversion:
  - [0.8]
  factor_mean: [0.0]
  factor_covariance:
  - [0.25]
  cross_covariance:
  - [-0.05]
investor: {risk_aversion: 2.0, horizon: 1.5}
constraints: {lower: -2.5, upper: 2.5}
