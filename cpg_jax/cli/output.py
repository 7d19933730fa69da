"""The files that a fit leaves in its folder."""

import io
import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .. import plots
from ..files.access import writing
from ..files.catalogues import SourceList
from ..fitting.checks import background
from ..fitting.checks.halves import Halves, compare_halves
from ..fitting.checks.predictive import (
    CountHistogram,
    band_residuals,
    predictive_histogram,
    quantile_residuals,
)
from ..fitting.detection.comparison import Comparison
from ..fitting.detection.source_maps import write_source_maps
from ..fitting.results.export import parameter_table, source_count_table
from ..fitting.results.result import Result, plain
from ..fitting.results.storage import save_result
from ..model.derived import populations
from ..simulation.photons import Catalogue
from ..sources.base import SourceCounts
from .detection import Detection
from .folder import Folder, file_stem
from .page import report_page

SUMMARY_FORMAT_VERSION = 1
_NO_DETECTION = Detection()
_SOFTWARE = "cpg_jax"  # marks the pictures that a fit drew
SUMMARY, CHECKPOINT = "summary.json", "checkpoint.npz"
_DATA_FILES = (
    SUMMARY,
    "posterior.nc",
    "source_maps.fits",
    "report.html",
    "parameters.ecsv",
    "source_counts.ecsv",
    "luminosity_functions.ecsv",
)
_PICTURES = (
    "corner",
    "counts",
    "residuals",
    "traces",
    "source_counts",
    "number_counts",
    "luminosity_function",
    "flux_fraction",
    "count_histogram",
    "spectra",
    "band_residuals",
    "source_maps",
    "response_*",
    "significance_*",
    "comparison",
)


def _pictures(folder: Folder, ours: bool) -> list[str]:
    """The pictures named as a fit names them: those that a fit drew if ``ours``, or the others."""
    paths = (path for name in _PICTURES for path in folder.path.glob(f"{name}.png"))
    return [path.name for path in paths if _is_our_picture(path) == ours]


def claim_fit(folder: Folder, method: str) -> None:
    """Find out before the work is done whether a fit would replace anything that it must not.

    NUTS goes on from a checkpoint, which any other method would remove.
    """
    checkpoint = [CHECKPOINT] * (method != "nuts")
    folder.refuse_overwrite([*_DATA_FILES, *checkpoint, *_pictures(folder, ours=False)])


def _stale(folder: Folder) -> list[str]:
    """What an earlier run left, and this one's checkpoint."""
    is_replacing_a_run = folder.overwrite and (folder.path / SUMMARY).exists()
    return [*_pictures(folder, ours=True), CHECKPOINT, *_DATA_FILES * is_replacing_a_run]


def _is_our_picture(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f"Software\0{_SOFTWARE}".encode() in file.read(512)  # a PNG's text comes first


class Checks(NamedTuple):
    histogram: CountHistogram
    halves: dict[str, Halves]  # by population


def run_checks(result: Result, progress: bool) -> Checks:
    histogram, names = (
        predictive_histogram(result, progress=progress),
        populations(result.require_model()),
    )
    return Checks(
        histogram, {name: compare_halves(result, name, progress=progress) for name in names}
    )


def _png(figure: Figure) -> bytes:
    if engine := figure.get_layout_engine():  # or saving would draw it twice
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(file := io.BytesIO(), format="png", dpi=110, metadata={"Software": _SOFTWARE})
    return file.getvalue()


class Sketches(NamedTuple):
    """The part of a report that calibration does not change, and so need not wait for."""

    residuals: np.ndarray
    by_band: np.ndarray | None
    pictures: dict[str, bytes]

    @classmethod
    def of(cls, result: Result) -> "Sketches":
        dataset, residuals = (
            result.require_model().posterior.datasets[0],
            quantile_residuals(result),
        )
        figures = {
            "counts": plots.sky_map(dataset.image(dataset.observed), dataset.bins),
            "residuals": plots.residual_map(residuals, dataset.bins),
        }
        by_band = band_residuals(result) if "spectra" in result.info else None
        if by_band is not None:
            ends = result.info["overview"][0]["bands_keV"]
            figures["band_residuals"] = plots.band_residuals(by_band, dataset.bins, ends)
        if result.info["convergence"]:
            figures["traces"] = plots.traces(result)
        for name in result.source_counts:
            response = dataset.whole_responses(name)[0]
            figures[f"response_{file_stem(name)}"] = plots.response(response)
        return cls(residuals, by_band, {name: _png(figure) for name, figure in figures.items()})


def _figures(
    result: Result, truth: dict[str, float], true_counts: dict[str, SourceCounts]
) -> dict[str, Figure]:
    figures = {"corner": plots.corner(result, truth=truth)}
    if result.source_counts:
        figures["source_counts"] = plots.source_counts(result, true_counts)
    if any(bands.luminosity for bands in result.source_counts.values()):
        figures["luminosity_function"] = plots.luminosity_function(result)
    if any(name.endswith(".flux_fraction") for name in result.samples):
        figures["flux_fraction"] = plots.flux_fraction(result)
    if "spectra" in result.info:
        figures["spectra"] = plots.spectra(result)
    return figures


def _tables(result: Result) -> dict[str, bytes]:
    tables, files = {"parameters": parameter_table(result)}, {}
    if result.source_counts:
        tables["source_counts"] = source_count_table(result)
    if any(bands.luminosity for bands in result.source_counts.values()):
        tables["luminosity_functions"] = source_count_table(result, luminosity=True)
    for name, table in tables.items():
        table.write(text := io.StringIO(), format="ascii.ecsv")
        files[f"{name}.ecsv"] = text.getvalue().encode()
    return files


def write_fit(
    folder: Folder,
    result: Result,
    sketches: Sketches,
    truth: dict[str, float],
    true_counts: dict[str, SourceCounts],
    catalogues: Mapping[str, SourceList | Catalogue],
    checks: Checks | None,
    detection: Detection = _NO_DETECTION,
    published: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Print the table, and write the plots, the posterior and the summary."""
    print(result.table(truth))
    residuals, figures = sketches.residuals, _figures(result, truth, true_counts)
    if any(bands.per_deg2 for bands in result.source_counts.values()):
        figures["number_counts"] = plots.number_counts(result, catalogues, published=published)
    report = {
        "residual_rms": np.sqrt(np.nanmean(residuals**2)),
        "residual_max": np.nanmax(abs(residuals)),
    }
    if sketches.by_band is not None:
        planes = sketches.by_band.reshape(len(sketches.by_band), -1)
        report["band_residual_mean"] = np.nanmean(planes, axis=1)
        report["band_residual_rms"] = np.sqrt(np.nanmean(planes**2, axis=1))
    lines = []
    if checks:
        figures["count_histogram"] = plots.count_histogram(checks.histogram)
        report["histogram_p_value"] = checks.histogram.p_value
        report["halves"] = {name: asdict(halves) for name, halves in checks.halves.items()}
        lines.append(f"Count histogram: p = {checks.histogram.p_value:.2g}")
        if (p_value := checks.histogram.spectrum_p_value) is not None:
            report["spectrum_p_value"] = p_value
            lines.append(f"The bands' shares of the counts: p = {p_value:.2g}")
        for name, halves in checks.halves.items():
            verdict = ": doubt its template" if halves.sigma > 3 else ""
            lines.append(
                f"N of {name}, upper over lower: {halves.ratio:.2f} ({halves.sigma:.1f}σ){verdict}"
            )
        print(*lines, sep="\n")
    if test := result.info.get(background.KEY):
        lines.append(f"The residuals on scales wider than the PSF: p = {test['p_value']:.2g}")
    lines.append(
        "The residuals have an rms of {residual_rms:.2f}, where 1 is expected.".format(**report)
    )

    for test in detection.tests:
        stem = (
            "comparison" if isinstance(test, Comparison) else f"significance_{file_stem(test.name)}"
        )
        figures[stem] = plots.significance(test)
    if detection.maps:
        figures["source_maps"] = plots.source_maps(detection.maps)

    pictures = sketches.pictures | {name: _png(figure) for name, figure in figures.items()}
    summary = {
        "format": SUMMARY_FORMAT_VERSION,
        **result.summary(),
        "checks": report,
        "truth": truth,
    }
    files = {f"{name}.png": picture for name, picture in pictures.items()}
    files[SUMMARY] = (json.dumps(plain(summary), indent=2) + "\n").encode()
    files["report.html"] = report_page(result, pictures, lines).encode()
    files |= _tables(result)
    with folder.replacing(lambda: _stale(folder), last=SUMMARY) as aside:
        for name, content in files.items():
            with writing(aside / name, overwrite=False) as temporary:
                temporary.write_bytes(content)
        if detection.maps:
            write_source_maps(aside / "source_maps.fits", detection.maps)
        if result.info["method"] != "map" or detection.log_likelihood:
            save_result(aside / "posterior.nc", result, log_likelihood=detection.log_likelihood)
    print(f"Wrote the results and plots to {folder.path}")
