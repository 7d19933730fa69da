"""NUTS in measured coordinates, run in resumable stretches until it has converged."""
