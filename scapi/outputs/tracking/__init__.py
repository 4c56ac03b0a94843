"""Log runs and studies to MLflow, as they go or later from their folders. docs/tracking.md says what is logged."""
