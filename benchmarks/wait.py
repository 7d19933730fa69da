"""How long a user waits, beside an earlier commit, in new processes with empty caches.

    python benchmarks/wait.py [--against 1747ce4] [--data DATA_DIR] [--only WORD ...] [--out DIR]

Every fit is calibrated and must converge. Each commit fits its own examples, which need ``--data``
and take over an hour in all. The run resumes where it stopped, and keeps the earlier commit's times
when the code changes. It exits non-zero if a target is missed or a command takes over 2 GB.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from journal import Journal, code_version, verdict

ROOT = Path(__file__).resolve().parents[1]
MOST_GB = 2.0
EXAMPLES = {  # the folder of each one's data, and how many times sooner it must end
    "fermi_high_latitude": ("fermi_healpix", 6),
    "fermi_bands": ("", 6),
    "fermi_gc": ("fermi_healpix", 4),
    "erosita_bands": ("erosita", 4),
    "fermi_gc_flexible": ("fermi_healpix", 2),
}


class Taken(NamedTuple):
    seconds: float
    gigabytes: float


def python(code: Path, folder: Path, *arguments: object, **variables: str) -> Taken:
    """Run the package in ``code``, with its caches in ``folder``."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | variables
    environment |= {"PYTHONPATH": str(code), "CPG_CACHE_DIR": str(folder / "cache")}
    command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
    with (log := folder / "log.txt").open("wb") as file:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=file, stderr=file)
        _, status, usage = os.wait4(process.pid, 0)
    seconds, text = time.perf_counter() - start, log.read_text(encoding="utf-8")
    if status or "Converged: no" in " ".join(text.split()):
        sys.exit(f"{' '.join(command)} failed, or did not converge:\n{text}")
    return Taken(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)


def example(name: str, data: Path, code: Path, folder: Path) -> Taken:
    text = (code / "examples" / f"{name}.toml").read_text(encoding="utf-8")
    if "calibrate" not in tomllib.loads(text).get("fit", {}) and "\n[fit]" not in text:
        text += "\n[fit]\ncalibrate = true\n"  # which was not always the default
    (folder / "config.toml").write_text(text, encoding="utf-8")
    options = "--data-dir", data / EXAMPLES[name][0], "--out", "out", "--quiet"
    return python(code, folder, "-m", "cpg_jax", "fit", "config.toml", *options)


def demo(seed: int, code: Path, folder: Path) -> Taken:
    return python(code, folder, "-m", "cpg_jax", "demo", "--quiet", "--seed", seed, "--out", seed)


def readme_map(seed: int, code: Path, folder: Path) -> Taken:
    script, cache = ROOT / "benchmarks/timing/first_map.py", str(folder / "compiled")
    return python(code, folder, script, seed, JAX_COMPILATION_CACHE_DIR=cache)


def second_image(job: Callable[..., Taken], code: Path, folder: Path) -> Taken:
    job(0, code, folder)
    return job(1, code, folder)


def response(name: str, code: Path, folder: Path) -> Taken:
    """Without the time to import the library."""
    taken = python(code, folder, ROOT / "benchmarks/timing/images.py", name)
    return taken._replace(seconds=float((folder / "log.txt").read_text("utf-8").split()[-1]))


def from_scratch(job: Callable[..., Taken], code: Path) -> Taken:
    with tempfile.TemporaryDirectory() as folder:
        return job(code, Path(folder))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", default="1747ce4", metavar="COMMIT")
    parser.add_argument("--data", type=Path, metavar="DATA_DIR", help="also fit the examples")
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="rows with these")
    parser.add_argument("--out", type=Path, default=Path("results/wait"))
    args = parser.parse_args()
    jobs = {f"{name} response": (partial(response, name), 5) for name in ("X-ray", "plain")}
    for name, job in {"cpg demo": demo, "the README's MAP": readme_map}.items():
        jobs[name] = partial(job, 0), 2
        jobs[f"{name}, second image"] = partial(second_image, job), 4
    for name, (_, target) in EXAMPLES.items() if args.data else ():
        jobs[f"{name}.toml"] = partial(example, name, args.data.resolve()), target
    if not (jobs := {name: job for name, job in jobs.items() if any(w in name for w in args.only)}):
        parser.error(f"no row has {' or '.join(args.only)} in it")

    command = ["git", "-C", str(ROOT), "archive", args.against, "cpg_jax", "examples"]
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    theirs, ours = (
        Journal(args.out / f"{n}.jsonl") for n in (args.against, code_version(__file__))
    )
    passed = True
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(earlier, filter="data")
        print(f"{'':30} {args.against:>9} {'now':>9} {'memory':>8} {'sooner':>7} {'target':>7}")
        for name, (job, target) in jobs.items():
            before, _ = theirs.entry(name, from_scratch, job, Path(earlier))
            now, memory = ours.entry(name, from_scratch, job, ROOT)
            line = f"{name:30} {before:7.1f} s {now:7.1f} s {memory:5.1f} GB {before / now:6.1f}x"
            passed &= verdict(f"{line} {target:6}x", before >= target * now and memory <= MOST_GB)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
