"""What observes a run and changes nothing: folders, MLflow, the report, comparisons and progress."""
