"""What a fit found, and its files."""
