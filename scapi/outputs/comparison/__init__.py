"""Runs side by side: what differs in their settings, and whether their answers differ by more than noise."""
