"""Draws a view's tables and charts in each output format."""
