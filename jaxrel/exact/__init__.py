"""The exact engine: independent modules, each solved by itself, joined by sums of products."""
