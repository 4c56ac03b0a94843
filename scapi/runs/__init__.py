"""Everything around the loop: where the shards run, the run folder, MLflow and progress."""
