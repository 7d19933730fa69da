"""Moving mass between ε nodes without changing any bin's mean count."""

import numpy as np
from scipy import sparse

# Errors are judged on these moments of ε. The lower one protects the small ε at which
# the wings of bright sources show.
_ORDERS = np.array([1.25, 2.0])[:, None]


def share_between_nodes(values: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each value, the node at or above it and the share that goes there.

    The rest goes to the node below, or to zero below the first, which keeps mass and mean.
    """
    upper = np.minimum(np.searchsorted(nodes, values), len(nodes) - 1)
    below = np.append(0.0, nodes)[upper]
    return upper, (values - below) / (nodes[upper] - below)


def coarsen(eps: np.ndarray, mu: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Drop nodes one at a time, the cheapest first, until ``tolerance`` is spent."""
    used = (eps > 0) & mu.any(axis=0)
    if not used.any():
        return eps[-1:], mu[:, -1:] * 0
    top = eps[used].max()
    moments = mu @ ((eps / top) ** _ORDERS).T
    seen = moments[:, 1] > 0
    # Each node's mass over its bin's moment, averaged over bins: errors are linear in this.
    weights = np.divide(seen[:, None], moments, where=seen[:, None], out=0 * moments).T @ mu
    weights /= seen.sum() * _ORDERS * (_ORDERS - 1) / 2

    nodes, which = np.unique(eps[used], return_inverse=True)
    nodes = np.append(0.0, nodes)
    weights = np.stack([np.bincount(which + 1, row[used]) for row in weights])
    spent = np.zeros(len(_ORDERS))
    while nodes.size > 2:
        powers = (nodes / top) ** _ORDERS
        up = (nodes[1:-1] - nodes[:-2]) / (nodes[2:] - nodes[:-2])
        cost = weights[:, 1:-1] * (up * powers[:, 2:] + (1 - up) * powers[:, :-2] - powers[:, 1:-1])
        i = cost.sum(axis=0).argmin()
        spent += cost[:, i]
        if spent.max() > tolerance:
            break
        weights[:, [i, i + 2]] += weights[:, [i + 1]] * [1 - up[i], up[i]]
        nodes, weights = np.delete(nodes, i + 1), np.delete(weights, i + 1, axis=1)

    upper, share = share_between_nodes(eps.clip(0, top), nodes[1:])
    moves = sparse.csr_array(
        (
            np.append(1 - share, share),
            (np.tile(np.arange(eps.size), 2), np.append(upper, upper + 1)),
        )
    )
    return nodes[1:], (mu @ moves.toarray())[:, 1:]
