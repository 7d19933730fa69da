"""How far a model's likelihood is from the truth in taking bins, and photons, as independent."""

from .posterior import Posterior

_NEGLIGIBLE_SPILL = 0.01  # at which errors on the flux are half a per cent too small


def spills(posterior: Posterior) -> list[float | None]:
    """For each template of each population, the chance that two of a source's photons land in
    different bins; None if its response does not say."""
    datasets = [dataset for dataset in posterior.datasets if dataset.used.size > 1]
    origins = (o for d in datasets for term in d.terms if term.form for o in d.origins(term))
    return [origin.spill if origin else None for origin in origins]


def largest_spill(posterior: Posterior) -> float:
    """The largest spill among the responses that record one."""
    return max(filter(None, spills(posterior)), default=0.0)


def has_correlated_bins(posterior: Posterior) -> bool:
    """Whether a source lights several bins, or may for all that its response says."""
    return None in spills(posterior) or largest_spill(posterior) > _NEGLIGIBLE_SPILL


def has_correlated_bands(posterior: Posterior) -> bool:
    """Whether one source's photons are shared between bands of energy."""
    in_bands = (d for d in posterior.datasets if d.fitted.size > d.used.size)
    return any(term.form for dataset in in_bands for term in dataset.terms)
