"""The rules of `docs/events.md`, a file for each feature.

Its class holds its static tables. `start` gives its state, or None if the model lacks the feature, and its handlers
return new state.
"""
