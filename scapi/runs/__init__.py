"""Put a solve, a study, a backtest or a bootstrap together, from an engine, its workers and its observers."""
