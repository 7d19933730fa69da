"""Ways to explore a posterior: optimisers, NUTS, SVI, and other libraries' samplers."""
