"""The best maintenance plan for the combined-cycle plant."""
