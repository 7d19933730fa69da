"""The ``cpg`` command."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from ..version import __version__

# Importing and tracing make millions of objects, which Python would look through again and again.
_OBJECTS_PER_COLLECTION = 200_000


def _path(text: str) -> Path:
    """No shell expands the ~ of --out=~/results, and cmd.exe expands none."""
    return Path(os.path.expanduser(text))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cpg",
        description="Infer a population of point sources from an image of photon counts.",
    )
    parser.add_argument("--version", action="version", version=f"cpg_jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in {
        "demo": "simulate a NuSTAR field and fit it",
        "fit": "fit the model that a config describes",
        "response": "build and save the responses of a config's components",
        "simulate": "simulate an image at the [truth] of a config",
        "forecast": "print the errors that a fit would give at the [truth] of a config",
    }.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add = command.add_argument
        if name == "demo":
            add(
                "--out",
                type=_path,
                metavar="DIR",
                default=Path("cpg_demo"),
                help="default: cpg_demo",
            )
        else:
            add("config", type=_path, help="a TOML file")
            if name != "forecast":
                add(
                    "--out",
                    type=_path,
                    metavar="DIR",
                    required=True,
                    help="the folder to write into",
                )
            add(
                "--data-dir",
                type=_path,
                metavar="DIR",
                help="where the config's relative paths start",
            )
        if name == "fit":
            add(
                "--method",
                type=str.lower,
                choices=["nuts", "map", "svi", "emcee", "dynesty"],
                help="default: as in the config",
            )
        if name != "response":
            add("--seed", type=int, metavar="N", help="default: as in the config, or 0")
        if name == "forecast":
            add("--exposure", type=float, default=1.0, metavar="X", help="a factor on the config's")
            add("--area", type=float, default=1.0, metavar="X", help="the number of such fields")
            add(
                "--fraction", type=float, default=0.3, metavar="X", help="the error wanted on N(>F)"
            )
        else:
            add("--overwrite", action="store_true", help="replace an earlier result in DIR")
        add("--quiet", action="store_true", help="show no progress")
    purpose = "say what a file holds and how it would be read, and print the config lines for it"
    look = commands.add_parser("inspect", help=purpose, description=purpose, allow_abbrev=False)
    look.add_argument("files", type=_path, nargs="+", metavar="FILE", help="FITS, .npy or text")
    purpose = "print the JSON schema of a config, for an editor to check and complete one"
    schema = commands.add_parser("schema", help=purpose, description=purpose, allow_abbrev=False)
    schema.add_argument("--markdown", action="store_true", help="print a page of the keys instead")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # units hold characters that some consoles lack
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        from . import commands  # slow to import, and --help does not need it

        return commands.run(args)
    except (ValueError, OSError, MemoryError, ImportError) as error:
        print(f"cpg: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\ncpg: interrupted. A NUTS run goes on if you repeat the command.", file=sys.stderr)
        return 130  # what a shell reports for Ctrl-C
    finally:
        gc.set_threshold(*thresholds)
        if arguments is None:  # the process is about to end, and need not collect them either
            gc.freeze()
