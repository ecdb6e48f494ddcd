"""The rules of `docs/events.md`, a file for each feature.

A feature's class holds its static tables and its variables. `start` gives the variables their first values, and its
handlers set them. The kernel starts and calls only the features that the model has.
"""
