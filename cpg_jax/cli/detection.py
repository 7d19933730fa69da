"""The tests of populations, and the maps, that a config adds to a fit."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from ..config.report import Report, Tests
from ..fitting.detection.comparison import compare
from ..fitting.detection.injection import injection_test
from ..fitting.detection.significance import FOUND, Significance, significance
from ..fitting.detection.source_maps import SourceMaps, source_maps
from ..fitting.results.result import Result
from ..fitting.results.storage import require_room_for_bins
from ..model.model import Model


class Detection(NamedTuple):
    """What is to be written besides the result."""

    tests: tuple[Significance, ...] = ()
    maps: SourceMaps | None = None
    log_likelihood: bool = False


def run_tests(
    result: Result,
    tests: Tests,
    rivals: Mapping[str, Model],
    report: Report,
    log: Callable[[str], None],
    progress: bool,
) -> tuple[Result, Detection]:
    """What proves impossible becomes a warning, so that the fit is still written."""
    found, injections, problems = [], [], list[str]()

    @contextmanager
    def attempt(what: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, MemoryError) as error:
            problems.append(f"{what} is left out: {error}")

    for name, simulations in tests.simulations.items():
        log(f"Testing {name} against skies without it")
        with attempt(f"The significance of {name}"):
            found.append(significance(result, name, simulations, progress=progress))
            if found[-1].p_value > FOUND and found[-1].upper_limit is None:
                problems.append(f"No upper limit could be set on {name}.")
    for name, rival in rivals.items():
        log(f"Comparing the model with {name}")
        with attempt(f"The comparison with {name}"):
            found.append(
                compare(result, rival, name=name, seed=result.info["seed"], progress=progress)
            )
    for name, sources in tests.injections.items():
        log(f"Adding sources to {name}, and fitting again")
        with attempt(f"The injection into {name}"):
            injections.append(injection_test(result, name, sources, progress=progress))
    maps, has_room = None, False
    with attempt("Each source map"):
        maps = source_maps(result, report.source_flux) if report.maps else None
    with attempt("Each bin's log-likelihood"):
        if report.log_likelihood:
            require_room_for_bins(result)
            has_room = True
    for finding in (*found, *injections):
        result = result.with_finding(finding)
    result = replace(result, warnings=result.warnings + problems)
    return result, Detection(tuple(found), maps, has_room)
