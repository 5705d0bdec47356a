"""Formats that hold matrices: MATLAB, NumPy, Matrix Market and dense tables."""
