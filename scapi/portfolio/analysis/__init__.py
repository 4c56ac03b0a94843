"""What a solved policy does, and whether two of them differ. Numbers only: the report and the comparison draw them."""
