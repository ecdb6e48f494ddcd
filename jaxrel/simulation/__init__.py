"""Sequential Monte Carlo. A story is one sample history. All but `driver` is a pure JAX function."""
