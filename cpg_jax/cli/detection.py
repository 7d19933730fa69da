"""The tests of populations, and the maps, that a config adds to a fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..config.detection import Tests
from ..config.report import Report
from ..fitting.detection.injection import injection_test
from ..fitting.detection.places import SourceMaps, source_maps
from ..fitting.detection.significance import Significance, significance
from ..fitting.results.result import Result


class Detection(NamedTuple):
    """What is to be written besides the result."""

    tests: tuple[Significance, ...] = ()
    maps: SourceMaps | None = None
    log_likelihood: bool = False


def run_tests(
    result: Result, tests: Tests, report: Report, log: Callable[[str], None], progress: bool
) -> tuple[Result, Detection]:
    """A test that proves impossible is a warning, so that the fit is still written."""
    found = []
    for name in dict.fromkeys([*tests.simulations, *tests.injections]):
        try:
            if name in tests.simulations:
                log(f"Testing {name} against skies without it")
                found.append(significance(result, name, tests.simulations[name], progress=progress))
                result = result.with_finding(found[-1])
            if name in tests.injections:
                log(f"Adding sources to {name}, and fitting again")
                sources = tests.injections[name]
                result = result.with_finding(
                    injection_test(result, name, sources, progress=progress)
                )
        except ValueError as error:
            result = replace(
                result, warnings=[*result.warnings, f"A test of {name} failed: {error}"]
            )
    maps = source_maps(result, report.source_flux) if report.maps else None
    return result, Detection(tuple(found), maps, report.log_likelihood)
