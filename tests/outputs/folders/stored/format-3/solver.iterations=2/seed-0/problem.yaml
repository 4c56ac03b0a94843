market:
  risk_free: 0.02
  assets: [stocks, bonds]
  excess_return: [0.05, 0.01]
  covariance:
  - [0.04, 0.002]
  - [0.002, 0.005]
  factors: [dp]
  loadings:
  - [0.01]
  - [0.001]
  mean_reversion:
  - [0.3]
  factor_mean: [0.0]
  factor_covariance:
  - [0.36]
  cross_covariance:
  - [-0.06]
  - [0.0]
  risk_free_loadings: [0.004]
  relative_to:
    name: prices
    growth: 0.015
    loadings: [0.002]
    variance: 0.0009
    asset_covariance: [0.001, 0.0003]
    factor_covariance: [0.002]
investor:
  risk_aversion: 5.0
  horizon: 1.0
  start: [0.2]
  spending: {discount: 0.03, bequest: 20.0}
constraints:
  lower: 0.0
  upper: 0.6
  budget: {max: 1.0}
solver:
  seed: 0
  recipe: default
  first_field: auto
  reference: none
  iterations: 2
  stop: plateau
  certificate_paths: 1024
  broad_share: 0.5
  broad_spread: 1.8
  richardson: true
  tangent: auto
  field: auto
  outside: extrapolate
  warp: 0.0
  warp_coupling: 0.0
  evaluation: current
  output: fields
  backend: auto
  device: auto
