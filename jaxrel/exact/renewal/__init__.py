"""Solvers for parts that wear, are visited or follow the weather, in JAX."""
