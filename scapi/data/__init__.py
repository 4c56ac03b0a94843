"""From files of returns and predictors to a market: tables, then series joined by period, then calibration."""
