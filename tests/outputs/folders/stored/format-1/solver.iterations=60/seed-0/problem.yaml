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
investor:
  risk_aversion: 5.0
  horizon: 1.0
  start: [0.2]
constraints:
  lower: 0.0
  upper: 0.6
  budget: {max: 1.0}
solver:
  seed: 0
  recipe: default
  first_field: auto
  iterations: 60
  tangent: auto
  paths: 4
  field: auto
  certificate_paths: 1024
  backend: auto
  device: auto
