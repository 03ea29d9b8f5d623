"""Integrate the random effects out of the cross-products: nested, or crossed."""
