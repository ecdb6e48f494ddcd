"""Crespo (2021): a combined-cycle plant over 40 years."""
