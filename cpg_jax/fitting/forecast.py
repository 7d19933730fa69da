"""The errors that an observation would give, before it is made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .. import guards
from ..inference.calibration import godambe
from ..inference.calibration.information import from_simulations, prior_information
from ..inference.parallel import simulate_images
from ..inference.streams import Stream
from ..model.components import Component
from ..model.derived import named_samples, populations
from ..model.model import Model
from ..model.parameters import STANDARDIZED
from ..model.variants import with_blank_image, with_exposure
from ..types import Numbers
from .calibrate import SIMULATIONS, fewest_simulations
from .results.bands import SourceCountBands, describe_populations, quantiles
from .sampling import require_model
from .settings import check_seed

# Errors are carried to each quantity linearly, from steps this much smaller. A whole Gaussian would
# leave a curved ridge, and so blur whatever the data measure well.
_SHRUNK = 0.01
_BITS = 9  # of the number of evenly spread draws, which is that of a result's curves


@dataclass(frozen=True)
class Forecast:
    """What a fit is expected to give. Print it for a table.

    Attributes:
        truth: each free and derived parameter's value, by name.
        errors: half the width of its 68% interval.
        source_counts: the bands of each population, as in a result.
        faintest_flux: for each population, the least flux at which N(>F) is known to ``fraction``;
            None if it is at none.
        fraction: that error, in ln N(>F).
        flux_unit: the label for flux.
    """

    truth: dict[str, float]
    errors: dict[str, float]
    source_counts: dict[str, SourceCountBands]
    faintest_flux: dict[str, float | None]
    fraction: float
    flux_unit: str

    def __str__(self) -> str:
        width = max(map(len, self.errors))
        lines = [" " * width + f"{'truth':>11}{'error':>11}"]
        lines += [
            f"{k:<{width}}{self.truth[k]:>11.4g}{error:>11.2g}" for k, error in self.errors.items()
        ]
        for name, flux in self.faintest_flux.items():
            where = "at no flux" if flux is None else f"down to {flux:.2g} {self.flux_unit}"
            lines.append(f"N(>F) of {name} is known to {self.fraction:.0%} {where}.")
        return "\n".join(lines)


def forecast(
    model: Model | Sequence[Component],
    truth: Mapping[str, Numbers],
    exposure: float = 1.0,
    area: float = 1.0,
    *,
    fraction: float = 0.3,
    simulations: int = SIMULATIONS,
    seed: int = 0,
    progress: bool = True,
) -> Forecast:
    """The expected errors of a fit, allowing for correlated bins. It needs no image.

    They are carried linearly from calibration's Gaussian about the truth, with the priors' own
    information. So they are rough for a parameter that the data would hardly constrain.

    Args:
        model: its components, or a ``Model``, whose counts are not used.
        truth: a value for each free parameter, by name. A vector may be left at its prior's median.
        exposure: a factor on the counts of every component.
        area: a factor on the area: the number of such fields. N still refers to one.
        fraction: the error on ln N(>F) for which the faintest flux is given.
        simulations: the number of images whose scores give the errors.
        seed: for those.
        progress: whether to show a progress bar.
    """
    model = model if isinstance(model, Model) else with_blank_image(model)
    require_model(model)
    if any(term.catalogue for term in populations(model).values()):
        raise ValueError(
            "a catalogue's limit would move with the exposure: forecast without detections"
        )
    model = with_exposure(model, float(guards.positive("exposure", exposure)))
    posterior, seed, fields = (
        model.posterior,
        check_seed(seed),
        float(guards.positive("area", area)),
    )
    guards.positive("fraction", fraction)
    posterior.require_simulator()
    n = guards.whole_number(
        "simulations", simulations, fewest_simulations(int(np.sum(~posterior.nuisance)))
    )
    given = {name.partition("[")[0] for name in truth}
    vectors = (c for c in posterior.space.coordinates.values() if c.shape)
    left_out = (c for c in vectors if not given & {c.name, c.name.removesuffix(STANDARDIZED)})
    z = posterior.unconstrain({**{c.name: c.values_at([0.5])[0] for c in left_out}, **truth})

    # A typical image comes first, as it sets the coordinates and the cap on the others' counts.
    typical = posterior.simulator.draw(posterior.space.at(z), Stream.PILOT_SKY.generator(seed))
    model = model.with_counts(*(image.counts for image in typical))
    posterior = model.posterior
    images = simulate_images(posterior, np.tile(z, (n, 1)), seed, progress)
    coordinates = posterior.coordinates(z)
    y = coordinates.y_of(z)
    prior = prior_information(posterior, coordinates, y)
    curvature, variance = from_simulations(
        posterior, coordinates.expansion(y), images, prior, progress
    )
    covariance = godambe.Sandwich(fields * curvature, fields * variance, prior).after
    cube = stats.qmc.Sobol(y.size, seed=Stream.GAUSSIAN.generator(seed)).random_base2(_BITS)
    steps = special.ndtri(cube) @ np.linalg.cholesky((covariance + covariance.T) / 2).T
    draws = coordinates.z_of(y + _SHRUNK * steps)

    true, hidden = named_samples(model, z), np.array(posterior.names)[posterior.nuisance]
    ends = {
        name: quantiles(own)
        for name, own in named_samples(model, draws).items()
        if name not in hidden
    }
    errors = {
        k: float(own[3] - own[1]) / 2 / _SHRUNK
        for k, own in ends.items()
        if np.isfinite(own[[1, 3]]).all()
    }
    bands = {name: _widened(own) for name, own in describe_populations(model, draws)[0].items()}
    faintest = {name: _faintest(own.per_deg2 or own, fraction) for name, own in bands.items()}
    return Forecast(
        {k: float(true[k]) for k in errors}, errors, bands, faintest, fraction, model.flux_unit
    )


def _widened(bands: SourceCountBands) -> SourceCountBands:
    """From shrunken steps to whole ones, in the logarithm."""

    def whole(band: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(band[2] > 0, band[2] * (band / band[2]) ** (1 / _SHRUNK), band)

    others = (own and _widened(own) for own in (bands.per_deg2, bands.luminosity))
    return SourceCountBands(bands.flux, whole(bands.dnds), whole(bands.n_above), *others)


def _faintest(bands: SourceCountBands, fraction: float) -> float | None:
    with np.errstate(divide="ignore", invalid="ignore"):
        is_known = np.log(bands.n_above[3] / bands.n_above[1]) / 2 <= fraction
    return float(bands.flux[is_known.argmax()]) if is_known.any() else None
