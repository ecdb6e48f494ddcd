"""A converter whose modules share a load and their fans."""
