"""The rules by which parts depend on each other, as data, and the features that a method must support."""
