"""From an instrument and a template to μ_B(ε) and Poisson maps."""
