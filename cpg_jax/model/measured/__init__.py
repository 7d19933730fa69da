"""Coordinates that the data measure, in which every fit moves. docs/sampling.md has the method."""
