"""Put a backtest together: its refits on their workers, its folder, its picture and its MLflow run."""
