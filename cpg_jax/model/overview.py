"""What a fit is about to use, in a few lines by which a misread file shows itself."""

from collections.abc import Sequence

import numpy as np

from ..instrument.instrument import Instrument
from ..responses.averages import bin_average
from ..responses.nptf import mean_exposure
from ..responses.sky_response import Origin
from ..sky.windows import MIXED
from ..types import Record
from .dataset import Dataset

_COARSE = 0.1  # the accuracy of means that are printed to three digits


def facts(dataset: Dataset) -> Record:
    """The bins and counts in use, and what is known of the area, the exposure and the PSF."""
    whole = dataset.counts[np.isfinite(dataset.counts) & (dataset.counts > 0)].sum()
    found: Record = {
        "bins": int(dataset.used.size),
        "bins_in_image": int(dataset.counts.size),
        "counts": int(dataset.observed.sum()),
        "counts_in_image": int(whole),
    }
    if (bins := dataset.bins) is not None:
        found |= {"frame": bins.frame, "area_deg2": float(bins.areas.ravel()[dataset.used].sum())}
    origins = {term.name: dataset.origins(term)[0] for term in dataset.terms}
    found["template_deg2"] = {
        term.name: area
        for term in dataset.terms
        if term.form and (area := template_area(origins[term.name]))
    }
    if listed := {term.name: term.catalogue.record() for term in dataset.terms if term.catalogue}:
        found["detections"] = listed
    if dataset.energies:
        found |= bands_of(dataset) | {"band": str(dataset.bands or len(dataset.fitted))}
    elif bands := [instrument.band for instrument in dataset.instruments if instrument.band]:
        found["band"] = str(bands[0])
    return found | window_of(dataset) | _exposure_and_psf(dataset)


def window_of(dataset: Dataset) -> Record:
    return {"window": dataset.windows.width} if dataset.windows else {}


def bands_of(dataset: Dataset) -> Record:
    """The energies of any bands, where they are known, and the counts in each."""
    if not dataset.energies:
        return {}
    folding, counts = dataset.energies.folding, dataset.fitted.sum(axis=1).astype(int)
    return {"bands_keV": folding and folding.bands.tolist(), "band_counts": counts.tolist()}


def template_area(origin: Origin | None) -> float | None:
    """The square degrees that N refers to, for a response built from a normalised template."""
    template = origin and origin.template
    if not template or not np.isclose(template.total, 1):
        return None
    return float(template.bins.areas.ravel()[template.mass > 0].sum())


def _of_instrument(instrument: Instrument, dataset: Dataset) -> tuple[float, float, float]:
    """The mean exposure and counts per unit flux, and the PSF's radius."""
    bins, used = dataset.known_bins, dataset.keeps.ravel()
    views = instrument.views(bins)

    def time(points: np.ndarray) -> np.ndarray | float:
        return sum(v.time(points) * (v.outside(*v.detector(points)) < 0) for v in views)

    def mean(values: np.ndarray) -> float:
        return float(np.average(values[used], weights=bins.areas.ravel()[used] + 1e-300))

    return (
        mean(bin_average(time, bins, used, _COARSE)),
        mean(mean_exposure(instrument, bins, used, _COARSE)),
        float(instrument.psf.containment(0.68)),
    )


def _exposure_and_psf(dataset: Dataset) -> dict[str, float]:
    if instruments := dataset.instruments[: len(np.atleast_2d(dataset.fitted))]:
        times, counts, radii = np.transpose([_of_instrument(one, dataset) for one in instruments])
        found = {
            "exposure": float(times.mean()),
            "counts_per_flux": float(counts.sum()),
            "psf_radius_deg": float(radii[0]),
        }
        return found | ({"last_psf_radius_deg": float(radii[-1])} if np.ptp(radii) else {})
    if dataset.exposures:
        return {"counts_per_flux": float(next(iter(dataset.exposures.values())).sum(axis=0).mean())}
    for term in dataset.terms:
        origins = dataset.origins(term)
        if all(origins) and origins[0] and (share := origins[0].template_share).any():
            counts = dataset.means[term.name][0].sum()
            return {"counts_per_flux": float(counts / max(share[dataset.used].sum(), 1e-300))}
    return {}


def _angle(degrees: float) -> str:
    if degrees >= 0.1:
        return f"{degrees:.3g} deg"
    return f"{degrees * 60:.3g} arcmin" if degrees >= 1 / 60 else f"{degrees * 3600:.3g} arcsec"


def _lines(found: Record) -> list[str]:
    area = exposure = psf = "not known"
    if "area_deg2" in found:
        area = f"{found['area_deg2']:.5g} square degrees, in the {found['frame']} frame"
    if "counts_per_flux" in found:
        exposure = f"{found['counts_per_flux']:.3g} counts per unit flux"
        if "exposure" in found and not np.isclose(found["exposure"], found["counts_per_flux"]):
            exposure = f"{found['exposure']:.3g}; with the area and losses, {exposure}"
    if "psf_radius_deg" in found:
        radius = found["psf_radius_deg"]
        psf = f"68% within {_angle(radius)}" if radius else "none (perfect resolution)"
        if "last_psf_radius_deg" in found:
            psf += f" in the first band, and {_angle(found['last_psf_radius_deg'])} in the last"
    lines = [
        "Fitting {bins:,} of {bins_in_image:,} bins, with {counts:,} of {counts_in_image:,} "
        "counts".format(**found),
        f"  Area: {area}",
        f"  Mean exposure: {exposure}",
        f"  PSF: {psf}",
    ]
    if found.get("window") == MIXED:
        lines.append("  Overlap: single bins and blocks of 2 × 2 are fitted in turn")
    elif "window" in found:
        side = found["window"] * np.sqrt(found["area_deg2"] / found["bins"])
        lines.append("  Overlap: every block of {window} × {window} bins".format(**found))
        lines[-1] += f" is fitted, and is {_angle(side)} wide"
    if "band_counts" in found:
        lines.append(f"  Bands: {found['band']}")
        lines.append(f"  Counts in each: {', '.join(map(str, found['band_counts']))}")
    elif "band" in found:
        lines.append(f"  Band: {found['band']}")
    for name, extent in found["template_deg2"].items():
        lines.append(f"  N of {name} refers to {extent:.5g} square degrees")
    for name, own in found.get("detections", {}).items():
        text = (
            "{sources:,} sources above {complete_above:g}, where a flux has an error of {error:g}"
        )
        lines.append(f"  Detections of {name}: {text.format(**own)}")
    return lines


def text(found: Sequence[Record]) -> str:
    """The facts of each data set, for people."""
    return "\n".join(line for one in found for line in _lines(one))
