"""N(>F) of deep X-ray fields, from a pipeline's files and a config with no priors.

    python benchmarks/deep_field.py [--seed N] [--fields 100] [--grid-fields 4] [--workers 2]

xray_survey/field.py simulates them. The first few are also fitted on single grids, and with the
grid moved by a pixel. Times are judged only with one worker, on a quiet machine. The run resumes
where it stopped, and exits non-zero on a miss.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
from journal import Journal, code_version, verdict
from scipy import stats
from xray_survey import field

import cpg_jax as cpg
from cpg_jax.config.config import Config

jax.config.update("jax_enable_x64", True)

MULTIPLES = np.array([10, 3, 1, 0.2])  # of the detection limit
LEVELS, BIAS = (0.68, 0.95), 0.1
WIDTHS = 2, 4, 8  # of the single grids, in pixels
GAIN, SHIFT, SLOWER, SECONDS = 0.25, 0.2, 2.0, 180.0


def trial(seed: int, number: int, way: str) -> dict:
    """The 2.5, 16, 50, 84 and 97.5% points of ln N(>F), less the truth.

    The ``way`` is "default", "moved", or the width of a single grid.
    """
    warnings.simplefilter("ignore", cpg.ModelWarning)
    cpg.cache_compiled_code()
    counts, text = field.photons(np.random.default_rng([seed, number])), field.CONFIG
    if way.isdigit():
        text = text.replace("[data]", f"[data]\nrebin = {way}\noverlap = false")
    with tempfile.TemporaryDirectory() as folder:
        field.write(Path(folder), counts, int(way == "moved"))
        (path := Path(folder, "field.toml")).write_text(text, encoding="utf-8")
        start = time.perf_counter()
        result = cpg.fit(Config(path).model(lambda line: None, False), seed=number, progress=False)
    seconds, bands = time.perf_counter() - start, result.source_counts["sources"]
    fluxes = MULTIPLES * field.detection_limit()
    points = [
        np.interp(np.log(fluxes), np.log(bands.flux), np.log(row.clip(1e-300)))
        for row in bands.per_deg2.n_above
    ]
    errors = (points - np.log(field.n_above(fluxes))).tolist()
    return {"usable": result.usable, "seconds": seconds, "errors": errors}


def recovery(trials: list[dict]) -> list[bool]:
    n, checks = len(trials), []
    print(f"{sum(one['usable'] for one in trials)} of {n} fits are usable")
    by_flux = np.transpose([one["errors"] for one in trials])
    for multiple, points in zip(MULTIPLES, by_flux, strict=True):
        mean, error = points[2].mean(), stats.sem(points[2])
        line = f"ln N(>{multiple:g} limits): bias {mean:+.3f} ± {error:.3f}"
        checks.append(verdict(f"{line}, scatter {points[2].std():.3f}", abs(mean) < np.log1p(BIAS)))
        for level, low, high in zip(LEVELS, points[1::-1], points[3:], strict=True):
            covered = np.sum((low <= 0) & (high >= 0))
            least, most = stats.binom.interval(0.99, n, level)
            line = f"  {level:.0%} intervals cover in {covered} (by chance {least:g} to {most:g})"
            checks.append(verdict(line, least <= covered <= most))
    return checks


def grids(trials: dict[str, list[dict]], is_timed: bool) -> list[bool]:
    faintest = {way: np.array([t["errors"] for t in own])[..., -1] for way, own in trials.items()}
    errors = {way: np.mean(own[:, 3] - own[:, 1]) / 2 for way, own in faintest.items()}
    seconds = {way: np.mean([one["seconds"] for one in own]) for way, own in trials.items()}
    for way, error in errors.items():
        print(f"{way}: the error at a fifth of the limit is {error:.3f}, in {seconds[way]:.0f} s")
    best = min(map(str, WIDTHS), key=errors.get)
    gain = 1 - errors["default"] / errors[best]
    moves = faintest["moved"][:, 2] - faintest["default"][:, 2]
    shift, slower = (
        np.sqrt(np.mean(moves**2)) / errors["default"],
        seconds["default"] / seconds[best],
    )
    is_quick = slower <= SLOWER and seconds["default"] < SECONDS
    return [
        verdict(f"The error is {gain:.0%} smaller than the best single grid's", gain >= GAIN),
        verdict(f"Moving the grid moves the answer by {shift:.2f} of it", shift < SHIFT),
        verdict(f"The fit takes {slower:.1f} times as long", is_quick or not is_timed),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fields", type=int, default=100)
    parser.add_argument("--grid-fields", type=int, default=4)
    parser.add_argument("--workers", type=int, default=2, help="processes")
    parser.add_argument("--out", type=Path, default=Path("results/deep_field"))
    args = parser.parse_args()
    if not 1 <= args.grid_fields <= args.fields:
        parser.error("give at least one of --grid-fields, and as many --fields")
    journal = Journal(args.out / f"seed{args.seed}-{code_version(__file__, field.__file__)}.jsonl")
    ways = ["default", "moved", *map(str, WIDTHS)]
    jobs = [(i, way) for i in range(args.grid_fields) for way in ways]
    jobs += [(i, "default") for i in range(args.grid_fields, args.fields)]
    trials: dict[str, list[dict]] = {way: [] for way in ways}
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(args.workers, context, max_tasks_per_child=1) as pool:
        waiting = [job for job in jobs if str(job) not in journal.entries]
        running = {job: pool.submit(trial, args.seed, *job) for job in waiting}
        for job in jobs:
            trials[job[1]].append(journal.entry(str(job), lambda j: running[j].result(), job))
    print(f"The detection limit is {field.detection_limit():.2g} erg / cm² / s")
    first = {way: own[: args.grid_fields] for way, own in trials.items()}
    return 0 if all(recovery(trials["default"]) + grids(first, args.workers == 1)) else 1


if __name__ == "__main__":
    sys.exit(main())
