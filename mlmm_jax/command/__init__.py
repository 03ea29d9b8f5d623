"""The `mlmm` command."""
