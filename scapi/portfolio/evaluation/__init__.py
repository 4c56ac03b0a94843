"""Any policy in any market: its certainty equivalent, its outcomes, and the risk that the model is wrong."""
