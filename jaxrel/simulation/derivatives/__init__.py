"""Derivatives of the expectation. Those of one sampled path would miss changes in the order of events."""
