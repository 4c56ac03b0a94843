"""What the text of a cell means: a date, a number or nothing."""
