"""What every built-in form of dN/dF must have. A new one in ``FORMS`` is checked here at once."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from cpg_jax.config.schema.components import ComponentTable
from cpg_jax.config.schema.parts import InjectTable
from cpg_jax.kernels import panels
from cpg_jax.model.forms import FORMS, domain

VALUES = {"n_sources": 20.0, "total_flux": 70.0, "indices": [3.0, -1.0], "sigma": 0.8}
NATURAL = {  # each form's first variant
    name: variants[0] for name, variants in FORMS.items() if "n_sources" in variants[0][0]
}


def law_of(name, **changed):
    keys, form = NATURAL[name]
    return form(**{key: VALUES[key] for key in keys} | changed)


@pytest.mark.parametrize("name", NATURAL)
def test_each_parameter_has_limits_and_keys_in_a_config(name):
    for keys, form in FORMS[name]:
        assert all(np.less(*domain(form, key, 0, 2)) for key in keys)
        assert set(keys) <= set(ComponentTable.model_fields) & set(InjectTable.model_fields)


@pytest.mark.parametrize("name", NATURAL)
def test_the_typical_flux_follows_the_scale(name):
    faint, bright = (law_of(name, total_flux=flux).log_typical_flux for flux in (70.0, 700.0))
    assert float(bright - faint) == pytest.approx(np.log(10))


@pytest.mark.parametrize("name", NATURAL)
def test_the_table_and_any_panels_are_integrals_of_the_law(name):
    """By parts, a row of the table is an integral over N(>F), which even a single flux has."""
    law, log_eps = law_of(name), np.log([0.7])
    values, scale = jax.jit(lambda law: law.table(log_eps, 15))(law)
    table, flux = np.array(values)[:, 0] * np.exp(scale), np.linspace(0, 80, 400_001)
    slopes = 0.7 * np.diff(stats.poisson.pmf([[3], [4]], 0.7 * flux), axis=0)[0]
    expected = -integrate.trapezoid(slopes * law.n_above(flux), flux)
    assert table[4] == pytest.approx(expected, rel=2e-4)
    n_panels = panels.panels_to(100.0)
    if found := jax.jit(lambda law: law.on_panels(log_eps, (n_panels,)))(law):
        assert found.resolved
        np.testing.assert_allclose(
            panels.poisson_rows(16, n_panels) @ found.rows[:, 0], table, 0, 1e-10
        )
