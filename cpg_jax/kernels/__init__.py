"""Numerical kernels: pure functions of arrays, in JAX alone. Private."""
