"""Results as versioned netCDF files that ArviZ opens."""

import io
import json
import re
from dataclasses import replace
from urllib.parse import unquote

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ... import machine
from ...files.access import PathLike, check_version, expanded, reading, refuse_overwrite, writing
from ...guards import warn
from ...inference.parallel import in_parallel
from ...inference.target import once_per_model
from ...kernels.compiling import quick_jit
from ...model.model import Model
from ...model.posterior import Posterior
from ...types import Record
from .bands import QUANTILES, SourceCountBands
from .result import Result

FORMAT_VERSION = 1
_DRAWS = ("chain", "draw")
_NOTICEABLE = 0.05  # in the log-posterior
_REBUILT = 1e-3  # relative: the most by which building a response anew moves it


def _escape(name: str) -> str:
    """netCDF keeps "/" for groups, and the dimensions have taken two names."""
    name = name.replace("%", "%25").replace("/", "%2F")
    return f"%{ord(name[0]):02X}{name[1:]}" if name in _DRAWS else name


def _groups(result: Result, suffix: str) -> dict[str, xr.Dataset]:
    coords = {dim: np.arange(n) for dim, n in zip(_DRAWS, result.z.shape, strict=False)}
    record = {key: getattr(result, key) for key in ("info", "best", "warnings", "inflation")}
    record["populations"] = list(result.source_counts)
    per_deg2 = {name: c.per_deg2 for name, c in result.source_counts.items() if c.per_deg2}
    record["populations_per_deg2"] = list(per_deg2)
    luminous = {name: c.luminosity for name, c in result.source_counts.items() if c.luminosity}
    record["luminosity_functions"] = list(luminous)
    return {
        **({f"luminosity_functions{suffix}": _curves(luminous)} if luminous else {}),
        f"posterior{suffix}": xr.Dataset(
            {_escape(name): (_DRAWS, draws) for name, draws in result.samples.items()},
            coords,
            {"cpg_jax": json.dumps(record), "seed": result.info["seed"]},
        ),
        f"sample_stats{suffix}": xr.Dataset(
            {k: (_DRAWS, v) for k, v in result.stats.items()}, coords
        ),
        f"unbounded{suffix}": xr.Dataset(
            {"z": ((*_DRAWS, "parameter"), result.z), "center": ("parameter", result.center)}
        ),
        f"source_counts{suffix}": _curves(result.source_counts),
        f"source_counts_per_deg2{suffix}": _curves(per_deg2),
    }


def _curves(by_name: dict[str, SourceCountBands]) -> xr.Dataset:
    dims, curves = ("population", "quantile", "point"), by_name.values()
    variables = {
        "flux": (dims[::2], [c.flux for c in curves]),
        "dnds": (dims, [c.dnds for c in curves]),
        "n_above": (dims, [c.n_above for c in curves]),
    }
    return xr.Dataset(variables if curves else {}, {"quantile": list(QUANTILES)})


def _arrays(tree: xr.DataTree, group: str) -> dict[str, np.ndarray]:
    return {str(name): array.values for name, array in tree.children[group].data_vars.items()}


def _bands(tree: xr.DataTree, suffix: str, record: Record) -> dict[str, SourceCountBands]:
    def read(group: str, key: str) -> dict[str, SourceCountBands]:
        arrays = _arrays(tree, group + suffix) if record.get(key) else {}
        return {
            name: SourceCountBands(arrays["flux"][i], arrays["dnds"][i], arrays["n_above"][i])
            for i, name in enumerate(record.get(key, []))
        }

    per_deg2 = read("source_counts_per_deg2", "populations_per_deg2")
    luminous = read("luminosity_functions", "luminosity_functions")
    return {
        name: replace(bands, per_deg2=per_deg2.get(name), luminosity=luminous.get(name))
        for name, bands in read("source_counts", "populations").items()
    }


def require_room_for_bins(result: Result) -> None:
    """Refuse if three copies of each bin's ln P at each draw would not fit in memory."""
    n_bins = sum(dataset.used.size for dataset in result.require_model().posterior.datasets)
    remedy = "Ask for fewer draws, or save it without log_likelihood."
    machine.require_memory(3 * 8 * result.z[..., 0].size * n_bins, "This file", remedy)


def _log_likelihoods(result: Result) -> xr.Dataset:
    """At the draws of the likelihood's own posterior, which calibration has not moved."""
    posterior, z = result.require_model().posterior, (result.unadjusted or result).z
    bins = [dataset.used for dataset in posterior.datasets]
    require_room_for_bins(result)
    by_bin, rows = _compiled_bins(posterior), z.reshape(-1, posterior.size)
    by_bin(rows[0], posterior.data)  # compile before the threads start
    found = in_parallel(posterior, lambda row: np.asarray(by_bin(row, posterior.data)), rows)
    values = np.reshape(found, (*z.shape[:2], -1))
    coords = {
        **{dim: np.arange(n) for dim, n in zip(_DRAWS, z.shape, strict=False)},
        "bin": np.arange(values.shape[2]),
        "dataset": ("bin", np.repeat(np.arange(len(bins)), list(map(len, bins)))),
        "place": ("bin", np.concatenate(bins)),
    }
    return xr.Dataset({"counts": ((*_DRAWS, "bin"), values)}, coords)


@once_per_model
def _compiled_bins(posterior: Posterior) -> jax.stages.Wrapped:
    return quick_jit(posterior.log_likelihood_bins)


def save_result(
    path: PathLike, result: Result, overwrite: bool = False, *, log_likelihood: bool = False
) -> None:
    """Write a result, with its seed, versions and a description of its model, as netCDF.

    Args:
        path: the file to write.
        result: from ``fit``.
        overwrite: whether to replace a file that is there already.
        log_likelihood: also store ln P of every unmasked bin at every draw, which ``arviz.loo``
            needs. It takes 8 bytes for each bin and draw.
    """
    groups = _groups(result, "")
    if log_likelihood:
        refuse_overwrite(expanded(path), overwrite)
        groups["log_likelihood"] = _log_likelihoods(result)
    if result.unadjusted is not None:
        groups |= _groups(result.unadjusted, "_unadjusted")
    attributes = {"cpg_jax_result_format": FORMAT_VERSION, "inference_library": "cpg_jax"}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf")  # HDF5 crashes on a full disk
    with writing(path, overwrite) as temporary:
        temporary.write_bytes(content.getbuffer())


def _result(
    tree: xr.DataTree, suffix: str, model: Model | None, unadjusted: Result | None
) -> Result:
    posterior, stats, unbounded = (
        _arrays(tree, f"{group}{suffix}") for group in ("posterior", "sample_stats", "unbounded")
    )
    record = json.loads(tree[f"posterior{suffix}"].attrs["cpg_jax"])
    samples = {unquote(name): draws for name, draws in posterior.items()}
    return Result(
        {name: samples[name] for name in record["best"]},
        record["best"],
        stats,
        _bands(tree, suffix, record),
        record["info"],
        record["warnings"],
        unbounded["z"],
        unbounded["center"],
        record["inflation"],
        unadjusted,
        model,
    )


def load_result(path: PathLike, model: Model | None = None) -> Result:
    """Read a result. Give the ``model`` that was fitted if you will calibrate or check it.

    Args:
        path: a netCDF file from ``save_result`` or ``cpg fit``.
        model: the one that was fitted, which is checked against the file.
    """
    with reading(path) as path, xr.open_datatree(path, engine="h5netcdf") as tree:
        check_version(tree.attrs.get("cpg_jax_result_format"), FORMAT_VERSION, "result")
        calibrated = "posterior_unadjusted" in tree
        before = _result(tree, "_unadjusted", model, None) if calibrated else None
        result = _result(tree, "", model, before)
        if model is not None:
            check_result(result, model, str(path))
        return result


def _unordered(priors: dict[str, str]) -> list[tuple[str, list[str]]]:
    return [(name, sorted(re.split(r"[(), ]+", prior))) for name, prior in priors.items()]


def check_result(result: Result, model: Model, name: str) -> None:
    """Refuse a model that is not the one fitted; warn of one that is only near it."""
    stored, given = result.info["model"], model.describe()
    is_ordered = "overview" in result.info  # which 027b2a7 did not record
    if _unordered(stored["priors"]) != _unordered(given["priors"]) or any(
        stored[key] != given[key] for key in ["fixed", "datasets"] + ["priors"] * is_ordered
    ):
        raise ValueError("it is the fit of another model: the priors or data differ")
    space, recorded = model.posterior.space, result.info["best_lp"]
    best = {key: result.best[key] for key in model.parameters}
    log_prior = float(space.log_priors(jnp.asarray(space.z_given(best)))[0])
    found = float(model.log_likelihood(best)) + log_prior
    if not np.isfinite(log_prior + recorded) or (change := abs(found - recorded)) < _NOTICEABLE:
        return
    message = (
        f"the log-posterior at its best fit is {found:.2f}, where the fit found {recorded:.2f}"
    )
    if not change < 1 + _REBUILT * abs(recorded):
        raise ValueError(f"it is the fit of another model, image or response: {message}")
    warn(f"The model is not quite the one that {name} was fitted with: {message}.")
