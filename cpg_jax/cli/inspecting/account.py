"""An account of some files."""

import json
import math
import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...energy.band import SAME_ENERGY, shown
from ...files.kinds import Holdings, Kind
from ...sky.bins import Bins
from ...sky.healpix import HealpixBins
from ...sky.images import Grid
from ...types import Numbers

_WIDTH = 100
_WHICH = "Which of these is for the counts?"


def toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _printable(text: str) -> str:
    """With TOML's escapes for line breaks and the like, which would end a comment or a string."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)


@dataclass(eq=False)
class Line:
    """One of a config. With a ``question`` it is a comment, until the user has answered that."""

    table: str
    key: str
    value: object
    note: str = ""
    question: str = ""
    is_fallback: bool = False  # it gives way to any other line for its key

    @property
    def is_image(self) -> bool:
        return self.table == "data" and self.key in ("counts", "events", "dataset")

    @property
    def is_component(self) -> bool:
        return self.table.startswith("components")

    def excludes(self, other: "Line") -> bool:
        is_same_key = (self.table, self.key) == (other.table, other.key)
        return is_same_key or (self.is_image and other.is_image)

    def __str__(self) -> str:
        remark = self.question or self.note
        text = f"{self.key} = {toml(self.value)}" + (f"  # {remark}" if remark else "")
        return f"# {text}" if self.question else text


def as_toml(lines: list[Line]) -> list[str]:
    text = []
    for table in dict.fromkeys(line.table for line in sorted(lines, key=lambda a: a.is_component)):
        own = [line for line in lines if line.table == table]
        is_all_asked = all(line.question for line in own)
        text += ["", f"{'# ' * is_all_asked}[{table}]", *dict.fromkeys(map(str, own))]
    return list(map(_printable, text))


class Account:
    """Sentences about each file in turn, and the lines of one config.

    Attributes:
        holdings: what each of the files holds, so that one can be paired with another.
    """

    def __init__(self, holdings: dict[Path, Holdings]) -> None:
        self.path, self.holdings = Path(), holdings
        self.lines: list[Line] = []
        self._comments: list[str] = []
        self._ends = 0.0, math.inf
        self._needs_band, self._is_image = False, False
        self._edges: np.ndarray | None = None

    def turn_to(self, path: Path) -> None:
        self.path = path
        self._comments.append(f"# {path}")

    def file(self, **options: object) -> object:
        """The value that names it, with any options that are not None."""
        given = {key: value for key, value in options.items() if value is not None}
        return {"file": self.path.as_posix(), **given} if given else self.path.as_posix()

    def only(self, kind: Kind) -> str | None:
        """The name of the one file that holds such a thing, if just one does."""
        paths = [path for path, holdings in self.holdings.items() if kind in holdings]
        return paths[0].as_posix() if len(paths) == 1 else None

    def say(self, sentence: str) -> None:
        self._comments += textwrap.TextWrapper(_WIDTH, "# - ", "#   ", break_long_words=False).wrap(
            sentence
        )

    def live_lines(self) -> list[Line]:
        return [line for line in self.lines if not line.question]

    def set(
        self, table: str, key: str, value: object, note: str = "", is_fallback: bool = False
    ) -> None:
        """A key that is set already keeps its line, and the new one is a question."""
        new = Line(table, key, value, note, is_fallback=is_fallback)
        for old in filter(new.excludes, self.live_lines()):
            if (old.key, old.value) == (key, value):
                return
            loser = old if old.is_fallback and not is_fallback else new
            loser.question = "Is this meant, in place of the other?"
            if table == "instrument" and old.is_fallback == is_fallback:  # it must suit the counts
                old.question = new.question = _WHICH
        if any(new.excludes(old) and old.question == _WHICH for old in self.lines):
            new.question = _WHICH
        self.lines.append(new)

    def ask(self, table: str, key: str, value: object, question: str) -> None:
        self.lines.append(Line(table, key, value, question=question))

    def doubt(self, lines: list[Line], refusal: str) -> None:
        """Comment out some lines, the first of them with the reason."""
        for i, line in enumerate(lines):
            line.question = "with the line above" if i else f"Can you settle this? {refusal}"

    def counts_are_in(self, edges: Numbers | None) -> None:
        """The band must be made of the image's planes. None is for an image that does not say."""
        if not self._is_image:
            self._is_image, self._edges = True, None if edges is None else np.asarray(edges)

    def needs_band(self, ends: tuple[float, float] | None, spectrum: bool = True) -> None:
        """The band is narrowed to what every file has."""
        self._needs_band = True
        if ends is not None:
            self._ends = max(self._ends[0], ends[0]), min(self._ends[1], ends[1])
            if not self._ends[0] < self._ends[1]:
                self.say("It shares no energies with the files before it.")
        if spectrum:
            self.set("band", "photon_index", 2.0, "of your sources")

    def needs_bands(self, ends: list[list[float]]) -> None:
        """These, in place of any one band."""
        self.set("band", "edges", [list(shown(*pair)) for pair in ends])
        self.needs_band(None)

    def choose_band(self) -> None:
        """Once every file has been read."""
        if not self._needs_band or any(line.key == "edges" for line in self.lines):
            return
        low, high = self._ends
        if self._edges is not None:
            inside = self._edges[
                (self._edges >= low * (1 - SAME_ENERGY)) & (self._edges <= high * (1 + SAME_ENERGY))
            ]
            low, high = (inside[0], inside[-1]) if inside.size else (0, 0)
        is_known = 0 < low < high < math.inf
        if is_known and not (self._is_image and self._edges is None):
            is_whole = self._edges is not None and self._edges.size == 2
            note = "the image's" if is_whole else "all that there is: choose yours"
            self.set("band", "energy", shown(low, high), note)
        else:
            example = shown(low, high) if is_known else ["… keV", "… keV"]
            self.ask("band", "energy", example, "Which energies do the counts have?")

    def add_sources(self) -> None:
        """A population with default priors, for an image that has none from a stored response."""
        lines, table = self.live_lines(), "components.sources"
        if not any(line.is_image for line in lines) or any(a.table == table for a in self.lines):
            return
        start = len(self.lines)
        self.set(table, "kind", "population", "with default priors, and diffuse light beside it")
        self.set(table, "template", "uniform")
        if not any(line.key in ("psf", "dataset") for line in lines):
            self.doubt(self.lines[start:], "Sources need a PSF: give one under [instrument].")

    def poisson(self, name: str, template: object) -> None:
        self.set(f"components.{name}", "kind", "poisson")
        self.set(f"components.{name}", "template", template)
        self.set(f"components.{name}", "norm", {"uniform": [0, 3]})

    def __str__(self) -> str:
        return "\n".join([*map(_printable, self._comments), *as_toml(self.lines)]) + "\n"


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
