"""From formulas and frames to arrays. NumPy only; the one place that knows formulas."""
