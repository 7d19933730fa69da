"""The tests that a config asks of its populations."""

from typing import NamedTuple

from ..fitting.detection.significance import FEWEST_SIMULATIONS, SIMULATIONS
from ..guards import whole_number
from ..model.forms import choose_form
from ..sources.base import SourceCounts
from .schema.components import ComponentTable


class Tests(NamedTuple):
    """The tests that a config asks for, by the name of the population."""

    simulations: dict[str, int]  # for its significance
    injections: dict[str, SourceCounts]


def read_tests(tables: dict[str, ComponentTable]) -> Tests:
    tests = Tests({}, {})
    for name, table in tables.items():
        if table.significance is not False:
            wanted = SIMULATIONS if table.significance is True else table.significance
            label = table.name_of("significance")
            tests.simulations[name] = whole_number(label, wanted, FEWEST_SIMULATIONS)
        if table.inject is not None:
            given = {key: value for key, value in table.inject.given().items() if key != "form"}
            with table.inject.blame():
                form = choose_form(table.inject.name_of(), table.inject.form, given)
                tests.injections[name] = form(**given)
    return tests
