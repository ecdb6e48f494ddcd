"""The system given each part's state."""
