"""Formulas and a table, checked, as padded arrays."""
