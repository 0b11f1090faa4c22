"""Our compiled trainer beside JAX with Optax, on a row density and on a small recurrent network."""
