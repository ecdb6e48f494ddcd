"""From the modules' state probabilities to the system's measures, in JAX."""
