"""The public shells: they validate, then call the folders below."""
