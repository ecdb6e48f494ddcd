"""Numerical tools that know nothing of systems."""

from jaxrel import runtime as runtime
