"""Photoelectric absorption by cold gas of solar abundance."""

import numpy as np

# Morrison & McCammon (1983, ApJ 270, 119), Table 2, which is XSPEC's wabs. From each energy in keV,
# the cross-section per hydrogen atom is (c₀ + c₁ E + c₂ E²) / E³ × 10⁻²⁴ cm².
_FITS = np.array(
    [
        [0.030, 17.3, 608.1, -2150.0],
        [0.100, 34.6, 267.9, -476.1],
        [0.284, 78.1, 18.8, 4.3],
        [0.400, 71.4, 66.8, -51.4],
        [0.532, 95.5, 145.8, -61.1],
        [0.707, 308.9, -380.6, 294.0],
        [0.867, 120.6, 169.3, -47.7],
        [1.303, 141.3, 146.8, -31.5],
        [1.840, 202.7, 104.7, -17.0],
        [2.471, 342.7, 18.7, 0.0],
        [3.210, 352.2, 18.7, 0.0],
        [4.038, 433.9, -2.4, 0.75],
        [7.111, 629.0, 30.9, 0.0],
        [8.331, 701.2, 25.2, 0.0],
    ]
)


def transmission(column: float, energy: np.ndarray) -> np.ndarray:
    """The share of photons that pass a ``column`` of hydrogen in cm⁻². The last fit goes on past
    10 keV, and the value at the first energy holds below it."""
    energy = np.maximum(energy, _FITS[0, 0])
    _, c0, c1, c2 = np.moveaxis(_FITS[np.searchsorted(_FITS[1:, 0], energy, "right")], -1, 0)
    return np.exp(-column * 1e-24 * (c0 + c1 * energy + c2 * energy**2) / energy**3)
