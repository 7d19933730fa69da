"""What each command does."""

import contextlib
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable

import jax
import numpy as np
from astropy.table import Table

from .. import machine
from ..config.cache import cache_folder
from ..config.config import Config
from ..config.schema.export import json_schema, markdown
from ..files.access import writing
from ..files.cubes import write_cube
from ..files.maps import write_map
from ..files.positions import FRAME_KEYWORD
from ..files.responses import save_response
from ..fitting.calibration.calibrate import SIMULATIONS, calibrate
from ..fitting.checkpoint import OtherRunError
from ..fitting.detection.places import require_shares
from ..fitting.fit import fit
from ..fitting.results.result import Result
from ..fitting.settings import check_seed, require_method
from ..fitting.streams import Stream
from ..likelihood.response import Response
from ..model.derived import has_sources_on_sky
from ..model.model import Model, ModelWarning
from ..model.variants import without
from ..types import Record
from . import demo
from .detection import run_tests
from .output import Sketches, claim, claim_fit, file_stem, run_checks, write_fit


def run(args: Namespace) -> None:
    if args.command == "schema":
        print(markdown() if args.markdown else json.dumps(json_schema(), indent=2) + "\n", end="")
        return
    jax.config.update("jax_enable_x64", True)
    if args.command == "inspect":
        from .inspecting import inspected  # which imports every reader

        print(inspected(args.files), end="")
        return
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with contextlib.suppress(OSError):
            (folder := cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    if getattr(args, "seed", None) is not None:
        check_seed(args.seed)
    with warnings.catch_warnings(category=ModelWarning, action="ignore"):  # results print them
        {"demo": _demo, "fit": _fit, "response": _response, "simulate": _simulate}[args.command](
            args
        )


def _logger(args: Namespace) -> Callable[[str], None]:
    return lambda message: None if args.quiet else print(message, file=sys.stderr)


def _config(args: Namespace, counts_needed: bool) -> Config:
    """A result lists these warnings too, but they should be seen before any waiting."""
    config = Config(args.config, args.data_dir, counts_needed)
    for message in config.warnings:
        print(f"Warning: {message}", file=sys.stderr)
    return config


def _resumable_fit(
    args: Namespace, model: Model, method: str, seed: int, settings: Record
) -> Result:
    checkpoint = args.out / "checkpoint.npz"
    settings = {**settings, "seed": seed, "progress": not args.quiet, "overview": False}
    print(model.overview(), flush=True)
    if method == "nuts":
        settings["checkpoint"] = checkpoint
    resuming = method == "nuts" and checkpoint.exists()
    _logger(args)(
        f"Resuming from {checkpoint}" if resuming else f"Compiling, and fitting by {method}"
    )
    try:
        return fit(model, method, **settings)
    except OtherRunError as error:
        if not args.overwrite:
            raise ValueError(f"{error} (--overwrite does that)") from None
        checkpoint.unlink()
        return fit(model, method, **settings)


def _calibrated(
    args: Namespace, result: Result, simulations: int | None
) -> tuple[Result, Sketches]:
    """Calibrate, if that is wanted, while another thread draws what it will not change."""
    with machine.ThreadPool(1) as pool:
        sketching = pool.submit(Sketches.of, result)
        if simulations:
            _logger(args)("Calibrating the intervals")
            result = calibrate(result, simulations, progress=not args.quiet)
        return result, sketching.result()


def _demo(args: Namespace) -> None:
    claim_fit(args.out, "nuts", args.overwrite)
    log, seed = _logger(args), args.seed or 0
    log("Simulating a NuSTAR field and building its response")
    model, truth, population, sources = demo.field(seed, not args.quiet)
    result = _resumable_fit(args, model, "nuts", seed, demo.sampler(args.out / "checkpoint.npz"))
    result, sketches = _calibrated(args, result, SIMULATIONS)
    write_fit(
        args.out, result, sketches, truth, {"sources": population}, {"simulated": sources}, None
    )


def _fit(args: Namespace) -> None:
    config, log = _config(args, counts_needed=True), _logger(args)
    method = args.method or config.method
    require_method(method)
    claim_fit(args.out, method, args.overwrite)
    model = config.model(log, not args.quiet)
    if config.simulations or any(config.tests):
        model.posterior.simulator.require_photons()
    for name in config.tests.simulations:
        without(model, name)  # refused now, and not after the fit, if nothing else gives counts
    if config.report.catalogues and not has_sources_on_sky(model):
        raise ValueError(
            "report.catalogue is drawn per square degree, but no population's response says where "
            "it lies on the sky: build it from a template"
        )
    if config.report.source_flux is not None:
        require_shares(model.posterior.datasets[0])
    for message in model.warnings[len(config.warnings) :]:
        log(f"Warning: {message}")
    seed = config.seed if args.seed is None else args.seed
    result = _resumable_fit(args, model, method, seed, config.settings(method))
    result, sketches = _calibrated(args, result, config.simulations)
    if config.report.flux_limits:
        result = result.between(*config.report.flux_limits)
    checks = run_checks(result, not args.quiet) if config.checks else None
    result, detection = run_tests(result, config.tests, config.report, log, not args.quiet)
    write_fit(
        args.out, result, sketches, config.truth, {}, config.report.catalogues, checks, detection
    )


def _response(args: Namespace) -> None:
    config = _config(args, counts_needed=False)
    claim(args.out, [], args.overwrite)
    responses = {
        args.out / f"{file_stem(name)}{f'.{i}' if len(parts) > 1 else ''}.response.fits": part
        for name, parts in config.templates(_logger(args), not args.quiet).items()
        for i, part in enumerate(parts, start=1)
        if isinstance(part, Response)
    }
    if not responses:
        raise ValueError(
            "the config has no population or diffuse component to build a response for"
        )
    claim(args.out, responses, args.overwrite)
    for path, response in responses.items():
        save_response(path, response, args.overwrite)
        print(f"Wrote {path}")


def _simulate(args: Namespace) -> None:
    config = _config(args, counts_needed=False)
    if missing := [name for name in config.parameters if name not in config.truth]:
        raise ValueError(f"[truth] needs a value for {', '.join(missing)}")
    paths = [args.out / "counts.fits", args.out / "catalogue.fits"]
    claim(args.out, paths, args.overwrite)
    model = config.model(_logger(args), not args.quiet)
    seed, space = config.seed if args.seed is None else args.seed, model.posterior.space
    drawn = {}
    if vectors := [name for name, shape in model.posterior.shapes.items() if shape]:
        print(f"Drawing {', '.join(vectors)} from the priors")
        drawn = space.at(space.z_at(Stream.TRUE_VECTORS.generator(seed).random(space.size)))
    (simulation,) = model.simulate(drawn | config.truth, seed)
    rows = [
        (i, *source)
        for i, c in enumerate(simulation.catalogues)
        for source in zip(c.x, c.y, c.flux, c.counts, strict=True)
    ]
    table = Table(
        rows=rows or None,
        names=["POPULATION", "X", "Y", "FLUX", "COUNTS"],
        dtype=[int, float, float, float, int],
    )
    if any(c.photon_index is not None for c in simulation.catalogues):
        table["PHOTON_INDEX"] = np.concatenate(
            [
                c.flux * np.nan if c.photon_index is None else c.photon_index
                for c in simulation.catalogues
            ]
        )
    table["X"].unit = table["Y"].unit = "deg"
    table.meta[FRAME_KEYWORD] = config.data.bins.frame
    with writing(paths[1], args.overwrite) as temporary:
        table.write(temporary, format="fits")
    image, pixels = config.sky.on_pixels(simulation.counts), config.data.pixels
    if config.sky.bands:
        write_cube(paths[0], image, pixels, config.sky.bands, args.overwrite)
    else:
        write_map(paths[0], image, pixels, args.overwrite)
    print(f"Wrote {simulation.counts.sum()} counts to {paths[0]}, and the sources to {paths[1]}")
