"""Runs a declared study: its trials, their files, MLflow, the tables and the figure."""
