"""An account of some files."""

import json
import math
import textwrap
from pathlib import Path

from ...energy.band import shown
from ...sky.bins import Bins
from ...sky.healpix import HealpixBins
from ...sky.images import Grid

_WIDTH = 100


def toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _printable(text: str) -> str:
    """With TOML's escapes for line breaks and the like, which would end a comment or a string."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)


class Account:
    """Sentences about each file in turn, and lines for the tables of one config."""

    def __init__(self) -> None:
        self.path = Path()
        self._comments: list[str] = []
        self._ends = 0.0, math.inf
        self._tables: dict[str, dict[str, str]] = {}

    def turn_to(self, path: Path) -> None:
        self.path = path
        self._comments.append(f"# {path}")

    def file(self, **options: object) -> object:
        """The value that names it, with any options that are not None."""
        given = {key: value for key, value in options.items() if value is not None}
        return {"file": self.path.as_posix(), **given} if given else self.path.as_posix()

    def say(self, sentence: str) -> None:
        self._comments += textwrap.TextWrapper(_WIDTH, "# - ", "#   ", break_long_words=False).wrap(
            sentence
        )

    def set(self, table: str, key: str, value: object, note: str = "") -> None:
        """A key that is set already keeps its line, and the new one is a comment."""
        lines = self._tables.setdefault(table, {})
        line = f"{key} = {toml(value)}" + (f"  # {note}" if note else "")
        key = "image" if key in ("counts", "events", "dataset") else key  # which exclude each other
        if lines.setdefault(key, line) != line:
            lines[line] = f"# {line}"

    def offer(self, table: str, key: str, value: object, note: str) -> None:
        """A line that may or may not be wanted, as a comment."""
        line = f"# {key} = {toml(value)}  # {note}"
        self._tables.setdefault(table, {})[line] = line

    def needs_band(self, ends: tuple[float, float] | None, spectrum: bool = True) -> None:
        """The band is narrowed to what every file has."""
        if ends is not None and "edges" not in self._tables.get("band", {}):
            self._ends = max(self._ends[0], ends[0]), min(self._ends[1], ends[1])
            self._tables.get("band", {}).pop("energy", None)
            if self._ends[0] < self._ends[1]:
                self.set("band", "energy", shown(*self._ends), "all that there is: choose yours")
            else:
                self.say("It shares no energies with the files before it.")
        if spectrum:
            self.set("band", "photon_index", 2.0, "of your sources")

    def needs_bands(self, ends: list[list[float]]) -> None:
        """These, in place of any one band."""
        self._tables.get("band", {}).pop("energy", None)
        self.set("band", "edges", [list(shown(*pair)) for pair in ends])
        self.needs_band(None)

    def poisson(self, name: str, template: object) -> None:
        self.set(f"components.{name}", "kind", "poisson")
        self.set(f"components.{name}", "template", template)
        self.set(f"components.{name}", "norm", {"uniform": [0, 3]})

    def __str__(self) -> str:
        lines = list(self._comments)
        for table in sorted(self._tables, key=lambda name: name.startswith("components")):
            is_offered = all(line.startswith("#") for line in self._tables[table].values())
            lines += ["", f"{'# ' * is_offered}[{table}]", *self._tables[table].values()]
        return "\n".join(map(_printable, lines)) + "\n"


def geometry(bins: Bins | None) -> str:
    if isinstance(bins, HealpixBins):
        return f"HEALPix nside {bins.nside}, in the {bins.frame} frame"
    if not isinstance(bins, Grid):
        return "with no place on the sky" if bins is None else f"{bins.n_bins:,} bins"
    side = bins.sides.mean()
    size = f"{side:.3g}°" if side >= 0.01 else f"{side * 3600:.3g}″"
    return "{} × {} pixels of {}, about ({:.4f}, {:.4f}) in the {} frame".format(
        *bins.shape, size, *bins.middle, bins.frame
    )
