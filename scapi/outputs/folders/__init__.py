"""Run, study and backtest folders: their stored formats, and how they are written and read."""
