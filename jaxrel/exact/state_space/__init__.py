"""The states and transitions of parts that depend on each other, explored on the host."""
