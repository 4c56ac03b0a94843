"""Walk forward: recalibrate and solve on past data only, trade, and compare with simpler rules."""
