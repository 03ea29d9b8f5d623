"""Uncertainty, tests and predictions at an optimum. Arrays only; labels come later."""
