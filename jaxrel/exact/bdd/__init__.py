"""From independent modules to the system: decision diagrams and sums of products, built on the host."""
