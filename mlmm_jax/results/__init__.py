"""Labelled results: the tables behind the methods of `Model`, `Fit` and `Fits`."""
