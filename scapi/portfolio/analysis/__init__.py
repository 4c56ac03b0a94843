"""What a solved policy does: numbers only, which the report and the comparison draw."""
