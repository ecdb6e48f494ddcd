"""The state probabilities of independent modules, in JAX."""
