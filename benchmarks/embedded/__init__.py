"""The trials of benchmarks/embedding.py."""
