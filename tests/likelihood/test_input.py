import subprocess
import sys

import jax
import numpy as np
import pytest

import cpg_jax as cpg

RESPONSE = cpg.Response([1.0, 2.0], np.full((3, 2), 0.1))
LIKE = cpg.Likelihood([1, 2, 3], [RESPONSE])
LAW = cpg.SingleFlux(1.0, 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cpg.Likelihood([1, -2, -3]), r"counts\[1\] is -2 \(bin 1\)"),
        (lambda: cpg.Likelihood([1, 2, 3.5]), r"counts\[2\] is 3.5"),
        (lambda: cpg.Likelihood([[1, 2], [np.nan, 0]]), r"counts\[1, 0\] is nan"),
        (lambda: cpg.Likelihood([1, 2e6]), "at most 1,000,000"),
        (lambda: cpg.Likelihood(["a"]), "counts must be real numbers"),
        (lambda: cpg.Likelihood([1, 2], [RESPONSE]), r"responses\[0\] has mu for 3 bins"),
        (lambda: cpg.Likelihood([1, 2], mask=[True]), "mask has shape"),
        (lambda: cpg.Likelihood([1, 2], mask=[0, 0.5]), r"mask\[1\] is 0.5"),
        (lambda: cpg.Likelihood([1], method="logsumex"), "Did you mean 'logsumexp'"),
        (lambda: cpg.Response([1, 2], [[0, 1], [0, -1]]), r"mu\[1, 1\] is -1 \(bin 1\)"),
        (lambda: cpg.Response([1, 2], [[1.0]]), "mu must have shape"),
        (lambda: cpg.Response([1, -2], [[1, 1]]), r"eps\[1\] is -2"),
        (lambda: cpg.Response(np.ones(20000), np.ones((1, 20000))), "at most 16,384"),
        (lambda: cpg.BrokenPowerLaw(1, [1, 2], [3, 1, 0]), r"decreasing.*breaks\[1\]"),
        (lambda: cpg.BrokenPowerLaw(1, [1], [1, 0]), r"above 1.*indices\[0\]"),
        (lambda: cpg.BrokenPowerLaw(1, [1], [3, 2]), r"below 2.*indices\[1\]"),
        (lambda: cpg.BrokenPowerLaw(1, [1], [3, 1, 0]), "indices must have 2 entries"),
        (lambda: cpg.BrokenPowerLaw(-1, [1], [3, 0]), "amplitude"),
        (lambda: cpg.BrokenPowerLaw.from_natural(1, 1, [2, 0]), "above 2"),
        (lambda: cpg.BrokenPowerLaw.from_natural(1, 1, [3, 1, 0], [1.5]), "break_ratios"),
        (lambda: LIKE.log_prob([LAW], rate=[1, -1, 1]), r"rate\[1\] is -1"),
        (lambda: LIKE.log_prob([LAW], rate=[1, 1]), "rate must be one number"),
        (lambda: LIKE.log_prob([LAW, LAW]), "populations has 2 entries"),
        (lambda: jax.jit(lambda k: cpg.Likelihood(k).log_prob())(np.ones(2)), "max_count"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_job_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="Mask the brightest bins"):
        cpg.Likelihood(np.full(1_000_000, 900_000))


@pytest.mark.parametrize("dtype", [">i4", ">f4", "<f8", "u1"])
def test_whole_numbers_in_any_storage(dtype):
    response = cpg.Response(np.array([1, 2], ">f8"), np.full((3, 2), 0.1, ">f8"))
    like = cpg.Likelihood(np.array([1, 2, 3], dtype), [response])
    assert like.log_prob([LAW], np.ones(3, dtype)) == LIKE.log_prob([LAW], np.ones(3))


def test_traced_counts_with_a_bound():
    evaluate = jax.jit(lambda k: cpg.Likelihood(k, [RESPONSE], max_count=40).log_prob_bins([LAW]))
    np.testing.assert_allclose(evaluate(np.array([1, 2, 3])), LIKE.log_prob_bins([LAW]))
    np.testing.assert_equal(
        np.array(evaluate(np.array([-1, 0.5, 5000]))), [-np.inf, -np.inf, np.nan]
    )


def test_import_is_light_and_single_precision_is_refused():
    code = (
        "import sys, jax, cpg_jax as cpg\n"
        "assert not jax.config.jax_enable_x64\n"
        "assert not {'matplotlib', 'astropy'} & set(sys.modules)\n"
        "cpg.Likelihood([1])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stderr.strip().endswith('jax.config.update("jax_enable_x64", True)')
