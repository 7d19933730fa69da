"""Whether a fitted model describes its image."""
