"""The search for equilibria, in JAX. It is the definition, and runs on every device."""
