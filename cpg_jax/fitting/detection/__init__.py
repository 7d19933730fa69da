"""Whether a population is real, how large it could be, and where its sources are."""
