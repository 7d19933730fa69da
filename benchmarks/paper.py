"""Reproduce one of the paper's six scenarios, with CPG beside NPTF.

    python benchmarks/paper.py SCENARIO [--seed N] [--trials N] [--out DIR]

It writes SCENARIO.png and SCENARIO.json, and resumes where it stopped. It exits non-zero if a
claim about CPG fails. A claim about NPTF that does not reproduce is reported and no more, because
the PSF here is only an approximation to the paper's.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import jax
from journal import Journal, code_version
from scenarios import fits, priors, recovery, scores

import cpg_jax as cpg
from cpg_jax.scenarios import NAMES

jax.config.update("jax_enable_x64", True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario", choices=NAMES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trials", type=int, default=6)
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    args = parser.parse_args()
    if args.trials < 1 or args.seed < 0:
        parser.error("--trials must be at least 1, and --seed at least 0")
    warnings.simplefilter("ignore", cpg.ModelWarning)  # the JSON says whether each fit converged

    version = code_version(__file__, *(part.__file__ for part in (fits, priors, recovery, scores)))
    journal = Journal(args.out / f"{args.scenario}.seed{args.seed}.{version}.jsonl")
    study = priors if args.scenario == "priors" else recovery
    figures, figure = study.run(cpg.load_scenario(args.scenario), args.seed, args.trials, journal)
    figures = {"scenario": args.scenario, "seed": args.seed, "trials": args.trials, **figures}
    figure.savefig(args.out / f"{args.scenario}.png", dpi=90)
    (args.out / f"{args.scenario}.json").write_text(json.dumps(figures, indent=1) + "\n")
    for claim, held in figures["claims"].items():
        print("holds " if held else "FAILS ", claim)
    for claim, held in figures.get("nptf_claims", {}).items():
        print("holds " if held else "does not reproduce (not counted):", claim)
    return 0 if all(figures["claims"].values()) else 1


if __name__ == "__main__":
    sys.exit(main())
