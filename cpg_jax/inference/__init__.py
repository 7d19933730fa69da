"""Sampling, optimising and calibrating a ``Target``. It knows nothing else of a model."""
