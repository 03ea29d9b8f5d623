"""The parameter map and the deviance, in pure JAX. Callers never ask which kernel it has."""
