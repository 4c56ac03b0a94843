"""Trading with costs: simulate a rule from date to date, fit its tuning, and value it."""
