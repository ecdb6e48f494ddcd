"""The rules of `docs/events.md`, a file for each feature.

Its class holds its static tables and its variables. `start` gives those their first values, and its handlers set them.
The kernel starts and calls only the features that the model has.
"""
