"""The system's probabilities given each part's state, from which the measures of importance are made."""
