"""Numerical tools that know nothing of systems."""
