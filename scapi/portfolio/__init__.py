"""The portfolio engine: a power-utility investor in a market whose expected returns move with factors."""
