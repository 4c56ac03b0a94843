"""From one rule to the next: the first policy, the fit, and the response to its errors."""
