data:
  returns: {file: history.csv, columns: [stocks, "=bonds"], unit: decimal}
  risk_free: {file: history.csv, column: cash}
  factors: [{name: signal, file: history.csv, column: signal}]
investor: {risk_aversion: 4, horizon: 1}
constraints: {lower: 0, upper: 0.8, budget: {max: 1}}
solver: {certificate_paths: 256, knots: 3, anchors: 64, features: 3, tolerance: 0.01}
backtest: {from: 1962-01}
