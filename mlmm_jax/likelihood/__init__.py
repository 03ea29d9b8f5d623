"""The parameter map and the deviance, in pure JAX. `deviance` and `derivatives` hide the kernels."""
