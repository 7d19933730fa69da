"""A slow multi-precision twin of the kernels, straight from the definitions."""

import mpmath as mp

mp.mp.dps = 60


def power_law_entry(j, eps, amplitude, breaks, indices):
    """∫ dF dN/dF (Poisson(j; eps F) - [j = 0])."""
    with mp.workdps(300):
        x = [mp.inf, *(mp.mpf(eps) * mp.mpf(b) for b in breaks), mp.mpf(0)]
        total, height, anchor = mp.mpf(0), mp.mpf(amplitude) / mp.mpf(eps), x[1]
        for index, high, low in zip(indices, x, x[1:], strict=False):
            n = mp.mpf(index) + mp.mpf(10) ** -40  # steps off the poles at whole numbers
            if j > 0:
                part = _gamma(j + 1 - n, low, high) / mp.factorial(j)
            else:  # by parts
                edge = [0 if u in (0, mp.inf) else u ** (1 - n) * mp.expm1(-u) for u in (high, low)]
                part = (edge[0] - edge[1] + _gamma(2 - n, low, high)) / (1 - n)
            total += height * anchor**n * part
            if low > 0:
                height, anchor = height * (low / anchor) ** -n, low
        return +total


def _gamma(a, low, high):
    if a > 0 and high < a:
        return mp.gammainc(a, 0, high) - mp.gammainc(a, 0, low)
    return mp.gammainc(a, low) - (mp.gammainc(a, high) if high < mp.inf else 0)


def log_prob(k, nu):
    """ln P(k) from the coefficients ν_0..ν_k."""
    p = [mp.mpf(1)]
    for m in range(1, k + 1):
        p.append(mp.fdot((j * nu[j], p[m - j]) for j in range(1, m + 1)) / m)
    return float(nu[0] + mp.log(p[k]))
