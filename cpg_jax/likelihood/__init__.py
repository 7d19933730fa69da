"""From counts, responses and source-count functions to a log-likelihood."""
