"""Moving mass between ε nodes without changing any bin's mean count, in one band or many."""

import heapq

import numpy as np
from scipy import sparse

# Errors are judged on these moments of ε. The lower one protects the small ε at which
# the wings of bright sources show.
_ORDERS = np.array([1.25, 2.0])[:, None]
# A source's hardness is the mean band number of its counts in a bin, in standard deviations of
# all the counts'. Its variance within a node errs the second moment only as far as a spectrum is
# tilted from the response's own, so it may be this many times the ladder's tolerance.
_LOOSER = 2.0
_MOST_COLOURS = 3  # for each rung, on average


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


def coarsen_in_bands(
    eps: np.ndarray, mass: sparse.csc_array, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """New nodes and μ, from nodes of shape (bands, Q) and their mass in each bin.

    Every bin's summed mean is kept, and each band's mean over all the bins.
    """
    total = eps.sum(axis=0)
    lit = np.flatnonzero((total > 0) & (mass.sum(axis=0) > 0))
    if lit.size == 0:
        return eps[:, -1:], np.zeros((mass.shape[0], 1))
    total, mass = total[lit], mass[:, lit]
    colours = eps[:, lit] / total
    near_one = np.ldexp(total, -np.frexp(total.max())[1])  # as ε may be below any single float
    levels, level = np.unique(near_one.astype(np.float32), return_inverse=True)
    levels = np.bincount(level, total) / np.bincount(level)  # rounding has parted equal sums
    merge = sparse.csr_array((np.ones(lit.size), (np.arange(lit.size), level)))
    ladder = coarsen(levels, (mass @ merge).toarray(), tolerance)[0]

    # Each old node is cut into a piece on the rung above it and one on the rung below.
    upper, share = share_between_nodes(np.minimum(levels[level], ladder[-1]), ladder)
    old, rung = np.tile(np.arange(lit.size), 2), np.append(upper, upper - 1)
    share = np.append(share, 1 - share)
    old, rung, share = (a[(rung >= 0) & (share > 0)] for a in (old, rung, share))

    squares = mass @ (total / ladder[-1]) ** 2
    per_square = np.divide(1, squares, out=0 * squares, where=squares > 0) / np.sum(squares > 0)
    importance = (mass.T @ per_square)[old] * share * (ladder[rung] / ladder[-1]) ** 2
    hardness = _hardness(colours, mass.sum(axis=0) * total)[old]
    node = _grouped(rung, hardness, importance, _LOOSER * tolerance)

    moves = sparse.csr_array((share, (old, node)), shape=(lit.size, node.max() + 1))
    mixed = (colours * mass.sum(axis=0)) @ moves
    heights = ladder[rung[np.unique(node, return_index=True)[1]]]
    return mixed / mixed.sum(axis=0) * heights, (mass @ moves).toarray()


def _hardness(colours: np.ndarray, light: np.ndarray) -> np.ndarray:
    shares, number = colours @ light / light.sum(), np.arange(len(colours))
    offsets = number - shares @ number
    return offsets @ colours / np.sqrt(shares @ offsets**2 + 1e-300)


def _best_cut(values: np.ndarray, weights: np.ndarray) -> tuple[float, float, int]:
    """For values in order: their weighted sum of squares, the most that a cut saves, and where."""
    offsets = values - weights @ values / weights.sum()
    below, pull = np.cumsum(weights)[:-1], np.cumsum(weights * offsets)[:-1]
    above = np.cumsum(weights[::-1])[-2::-1]
    savings = np.append(pull**2 * (1 / below + 1 / above), 0.0)
    return float(weights @ offsets**2), float(savings.max()), int(savings.argmax()) + 1


def _grouped(
    rung: np.ndarray, hardness: np.ndarray, importance: np.ndarray, tolerance: float
) -> np.ndarray:
    """Each piece's new node. Rungs are cut by hardness, where that saves the most variance."""
    order = np.lexsort((hardness, rung))
    values, weights = hardness[order], importance[order] + 1e-100
    starts = np.flatnonzero(np.diff(rung[order], prepend=-1)).tolist()
    cuts: list[tuple[float, int, int, int]] = []

    def consider(start: int, end: int) -> float:
        squares, saving, place = _best_cut(values[start:end], weights[start:end])
        heapq.heappush(cuts, (-saving, start, start + place, end))
        return squares

    variance = sum(map(consider, starts, [*starts[1:], order.size]))
    most = _MOST_COLOURS * len(starts)
    while variance > tolerance and len(starts) < most and cuts[0][0] < 0:
        change, start, place, end = heapq.heappop(cuts)
        variance += change
        starts.append(place)
        consider(start, place)
        consider(place, end)
    node = np.empty(order.size, int)
    node[order] = np.searchsorted(np.sort(starts), np.arange(order.size), side="right") - 1
    return node
