"""Parts that wear, are visited or follow the weather, and the integrals over time of the systems that hold them."""
