"""Linear algebra that knows no statistics."""
