import numpy as np
import pytest

import cpg_jax as cpg


@pytest.mark.parametrize(
    ("name", "number", "counts_per_source"),
    [
        ("nonuniform", 15, 482.4),
        ("anisotropic", 3750, 120.6),
        ("subbin", 12000, 8.04),
        ("nptf-valid", 400, 241.2),
        ("realistic", 5000, 241.2),
    ],
)
def test_populations_are_those_of_the_papers_table(name, number, counts_per_source):
    population = cpg.load_scenario(name).population
    assert population.n_sources == pytest.approx(number)
    assert population.total_flux / number * 2.68e7 == pytest.approx(counts_per_source)


def test_the_priors_scenario_is_4000_poisson_counts():
    counts = cpg.load_scenario("priors").simulate().counts
    assert counts.shape == (9, 9) and abs(counts.sum() - 4000) < 4 * np.sqrt(4000)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'nptf-valid'"):
        cpg.load_scenario("nptf_valid")
