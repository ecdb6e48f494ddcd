"""Maintenance: when visits fall due, how they wait for a crew, and what they find, do and cost."""
