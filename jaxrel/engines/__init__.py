"""Chooses an engine for each measure, and runs it."""
