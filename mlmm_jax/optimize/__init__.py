"""Find and confirm the optimum, in pure JAX. Failure is a status, so it survives vmap."""
