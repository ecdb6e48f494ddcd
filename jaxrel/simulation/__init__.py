"""Sequential Monte Carlo: one event-driven kernel, vectorised over stories, and the host loop around it."""
