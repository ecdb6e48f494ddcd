"""The pieces of `scalar_simulator`. They are written from the documents, and read the model's own document."""
