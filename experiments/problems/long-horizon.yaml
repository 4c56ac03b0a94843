# One stock, one slow predictor, 20 years, no short sales and no borrowing
#
# The paper gives no parameters. These are the project's own.
market:
  risk_free: 0.02
  assets: [A01]
  excess_return: [0.0]
  covariance:
  - [0.0324]
  factors: [F01]
  loadings:
  - [0.18]
  mean_reversion:
  - [0.08338161]
  factor_mean: [0.34]
  factor_covariance:
  - [0.0048253251]
  cross_covariance:
  - [-0.01187844]
investor: {risk_aversion: 5.0, horizon: 20.0}
constraints: {lower: 0.0, upper: 1.0}
