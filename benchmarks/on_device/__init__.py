"""The steps of gpu.py. Each returns a ``Report``."""
