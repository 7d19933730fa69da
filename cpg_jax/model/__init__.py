"""Models: named components and their priors."""
