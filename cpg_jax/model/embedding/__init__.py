"""NumPyro models as ours, and ours within them."""
