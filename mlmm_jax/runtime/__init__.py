"""Compile, keep and run programs."""
