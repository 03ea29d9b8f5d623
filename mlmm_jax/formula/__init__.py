"""Text to terms, and terms to columns."""
