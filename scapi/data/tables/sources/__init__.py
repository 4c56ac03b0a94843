"""Bytes, workbooks and DataFrames become grids of cells."""
