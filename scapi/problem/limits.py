"""The stated limits of a problem. docs/problem-file.md lists them, and settings.py has those of the solver."""

MAX_ASSETS = 2_000  # with a dense covariance
MAX_RISK_MODEL_ASSETS = 10_000
MAX_RISK_FACTORS = 500
MAX_FACTORS = 32
MAX_ROWS = 2_000  # groups and linear rows together

MAX_FILE_BYTES = 256 * 2**20
MAX_VALUES = 10_000_000  # with every alias expanded
MAX_DEPTH = 16

HORIZON = (1e-6, 200.0)  # years
RISK_AVERSION = (1e-6, 1e6)
RISK_FREE = (-1.0, 1.0)  # also the long-run mean and standard deviation of a moving rate, and of L's growth
DISCOUNT = (-0.5, 0.99)
BEQUEST = (0.0, 1e6)  # years of spending
SPENDING_RATE = (0.0, 0.99)
MAX_COST = 0.08  # of an amount traded; a typed 0.1 or more is surely meant as a percent
TRADES_A_YEAR = (0.1, 366.0)
TURNOVER = (0.0, 4.0)
ASSET_VARIANCE = (1e-12, 1e4)
MIN_SPECIFIC_SHARE = 1e-6  # of an asset's variance, in a risk model
REVERSION_SPEED = (1e-6, 1e4)  # eigenvalues of mean_reversion, per year
MAX_EXCESS_RETURN = 100.0  # its long-run mean, and its long-run standard deviation
MAX_POSITION = 1e9  # a finite bound, in shares of wealth
TRACKING_ERROR = (1e-4, 0.99)  # a typed 1 or more is surely meant as a percent
MAX_BENCHMARK = 10.0  # one weight's size; a typed 60 is a percent too
MAX_START_DEVIATIONS = 100.0

PREDICTABILITY = (0.0, 2.0)
# For each kind of figure under `assumptions:`, the size from which it needs a percent sign, and its range.
ASSUMED = {
    "cash": (0.25, (-0.5, 1.0)),
    "inflation": (0.25, (-0.5, 1.0)),
    "return": (0.5, (-0.99, 10.0)),
    "volatility": (1.0, (1e-5, 10.0)),
}

# Factors come in any unit, so these only keep products of a few numbers inside float64.
MAX_MAGNITUDE = 1e50
MIN_FACTOR_VARIANCE = 1e-50

# The limits of a Diffusion. docs/diffusions-running.md lists them.
MAX_STATES, MAX_NOISES, MAX_ACTIONS = 32, 512, 512
MODEL_HORIZON = (1e-9, 1e9)  # in the model's own unit of time
