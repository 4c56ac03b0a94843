"""The process that talks to MLflow, and the only code that imports it. scapi.outputs.tracking starts it.

It reads one JSON message a line from stdin. The first names the store, and each later one is about one run.
"""
