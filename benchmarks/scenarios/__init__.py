"""The studies that paper.py runs."""
