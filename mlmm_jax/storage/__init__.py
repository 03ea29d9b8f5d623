"""Saved fits, and safe writing."""
