# An endowment: what to hold and what to spend for 30 years, in real terms
#
# The market is estimated from the data of Amit Goyal and Ivo Welch (2024 update), monthly from 1953-01 to 2024-12:
# the S&P 500 with dividends, long US government and corporate bonds, Treasury bills and consumer prices. It is what
# `scapi calibrate` gives, with its default shrinkage and rounded to six digits, for this block in place of `market:`.
#
#   data:
#     returns:
#     - {name: stocks, file: PredictorData2024.csv, column: CRSP_SPvw}
#     - {name: treasuries, file: PredictorData2024.csv, column: ltr}
#     - {name: corporates, file: PredictorData2024.csv, column: corpr}
#     risk_free: {file: PredictorData2024.csv, column: Rfree}
#     factors:
#     - {name: bill_rate, file: PredictorData2024.csv, column: tbl}
#     - {name: dp, file: PredictorData2024.csv, formula: "log(D12 / Index)"}
#     moving_rate: true
#     relative_to: {name: inflation, file: PredictorData2024.csv, column: infl}
#     from: 1953-01
#     to: 2024-12
#
# Everything is per year, and 5% is the same as 0.05. Edit `investor:` and `constraints:` first. For expected returns
# of your own, add an `assumptions:` block: the intercepts below hold where both factors are 0, which never occurs.
market:
  assets: [stocks, treasuries, corporates]
  factors: [bill_rate, dp]         # the three-month bill's yield, and the log dividend yield

  # Cash earns risk_free + risk_free_loadings * factors: 4.3% at the start, and 4.0% in the long run.
  risk_free: -0.00670461
  risk_free_loadings: [0.989354, -0.00163951]

  # Expected returns over cash are excess_return + loadings * factors:
  # 4.1%, 2.6% and 2.4% at the start, and 6.2%, 2.6% and 2.8% in the long run.
  excess_return: [0.186045, 0.0310047, 0.0607303]
  loadings:                        # a row for each asset, a column for each factor
  - [-0.665279, 0.0266682]
  - [-0.126279, -0.000179506]
  - [-0.248287, 0.00607497]
  covariance:                      # volatilities of 14.5%, 9.6% and 8.7%
  - [0.0210642, 0.00123801, 0.00325083]
  - [0.00123801, 0.00915898, 0.00709325]
  - [0.00325083, 0.00709325, 0.00752342]

  mean_reversion:                  # both factors take decades to return to their means
  - [0.0486939, -0.00144046]
  - [-1.15272, 0.0629341]
  factor_mean: [0.0416603, -3.60469]
  factor_covariance:
  - [0.000191445, 0.000233189]
  - [0.000233189, 0.0222656]
  cross_covariance:                # bonds fall when the bill rate rises, and the dividend yield rises when stocks fall
  - [-0.000252444, -0.0214243]
  - [-0.000392518, -0.00109901]
  - [-0.000365451, -0.00326967]

  # Wealth is measured against consumer prices, so results are in real terms. A liability or a benchmark fits here too.
  # Expected inflation is growth + loadings * factors: 3.6% at the start, and 3.4% in the long run.
  relative_to:
    name: inflation
    growth: 0.00352656
    loadings: [0.606543, -0.00145867]
    variance: 0.00012544           # its surprises have a volatility of 1.1%
    asset_covariance: [-0.0000874926, -0.000175778, -0.0001691]
    factor_covariance: [0.00000453009, 0.0000957708]

investor:
  risk_aversion: 2.5               # higher is more cautious
  horizon: 30                      # years
  start:                           # the end of 2024
    bill_rate: 4.27%
    dp: -4.3643                    # a dividend yield of 1.27%
  spending:                        # chosen optimally; for a fixed share of wealth, write only `rate: 4.5%`
    discount: 3%                   # impatience: higher spends more today
    bequest: 25                    # what is left after 30 years counts as if spent over 25 more; higher spends less

constraints:                       # in shares of wealth; what is not invested is cash
  lower: 0                         # no short sales
  upper: {stocks: 80%, treasuries: 35%, corporates: 30%}
  budget: {max: 100%}              # no borrowing

provenance:                        # what `scapi calibrate` recorded, for the report. Remove it if you replace `market:`
  from: 1953-01
  to: 2024-12
  periods: 864
  factors:                         # over that history; the percentiles are 0, 5, ..., 100
    bill_rate:
      mean: 0.04166
      spread: 0.03066
      percentiles: [0.0001, 0.0005, 0.0013, 0.0076, 0.0123, 0.0176, 0.0230, 0.0277, 0.0312, 0.0354, 0.0404,
                    0.0456, 0.0489, 0.0506, 0.0531, 0.0566, 0.0618, 0.0713, 0.0796, 0.0935, 0.1630]
    dp:
      mean: -3.606
      spread: 0.4161
      percentiles: [-4.524, -4.307, -4.159, -4.070, -4.018, -3.957, -3.913, -3.856, -3.682, -3.560, -3.522,
                    -3.492, -3.454, -3.408, -3.363, -3.308, -3.239, -3.154, -3.046, -2.947, -2.753]
  warnings:
  - >-
    A unit root in factor 'bill_rate' cannot be rejected (Dickey-Fuller -1.97, against -2.86 at 5%). Its mean,
    half-life and loadings are poorly known.
  - >-
    A unit root in factor 'dp' cannot be rejected (Dickey-Fuller -1.40, against -2.86 at 5%). Its mean, half-life
    and loadings are poorly known.
  - >-
    In the long run the model's rate of cash has a standard deviation of 5.8% (the sample's is 3.0%), and is
    negative 24% of the time (the sample's, 0%). Compare the weights with those from `shrinkage: none` and another
    `from`: a narrower rate may also have a lower mean, and be negative as often.
  - >-
    The out-of-sample R² is negative for 3 of 3 assets: 'stocks' (-0.98%), 'treasuries' (-0.09%) and 'corporates'
    (-0.00%). Over the second half of the history, the predictors forecast those returns worse than the past mean
    did.
