"""Continuous-time Markov chains as such. `rates[i, j]` is the rate from state i to state j, with a diagonal of 0."""

from jaxrel import runtime as runtime
