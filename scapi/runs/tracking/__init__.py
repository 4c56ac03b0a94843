"""Log runs and studies to MLflow, as they go or later from their folders. docs/tracking.md says what is logged."""

from scapi.runs.store import Store
from scapi.runs.tracking.trackers import StudyTracker, Tracker
from scapi.runs.tracking.uploading import upload

__all__ = ["Store", "StudyTracker", "Tracker", "upload"]
