"""Reading an account's lines as a fit would, so that those which it would refuse are questions."""

import tempfile
import warnings
from pathlib import Path

from ...config.config import Config
from ...files.masks import mask_regions
from .account import Account, Line, as_toml

_STAND_IN = (
    '[components.stand_in]\nkind = "poisson"\ntemplate = "uniform"\nnorm = { uniform = [0, 1] }'
)


def comment_out_refusals(account: Account) -> None:
    """Each line is tried with those that have passed. That needs an image on known bins."""
    lines = account.live_lines()
    lacks_bins = any(line.key == "bins" and line.question for line in account.lines)
    if lacks_bins or not any(line.is_image for line in lines) or not _refusal(lines):
        return
    band, data = ([line for line in lines if line.table == name] for name in ("band", "data"))
    passed = data + band
    if refusal := _refusal(passed):
        passed = [] if _refusal(data) else data
        account.doubt(band if passed else data, refusal)
    waiting = _groups([line for line in lines if line not in data + band]) if passed else []
    for is_last_round in (False, True):  # an area waits for its exposure
        for group in list(waiting):
            if not (refusal := _refusal(passed + group)):
                passed += group
                waiting.remove(group)
            elif is_last_round:
                account.doubt(group, refusal)


def _groups(lines: list[Line]) -> list[list[Line]]:
    """The lines that stand or fall together: a component's, and a mask's file with its sense."""
    groups: dict[tuple[str, str], list[Line]] = {}
    for line in sorted(lines, key=lambda line: (line.is_component, line.table)):
        key = "" if line.is_component or line.key in ("file", "good") else line.key
        groups.setdefault((line.table, key), []).append(line)
    return list(groups.values())


def _refusal(lines: list[Line]) -> str:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "trial.toml")
        path.write_text("\n".join([*as_toml(lines), _STAND_IN]), encoding="utf-8")
        try:
            pixels = Config(path, ".").data.pixels
            for line in (line for line in lines if line.key == "exclude"):
                if mask_regions(str(line.value), pixels, keep=False).values.mean() > 0.5:
                    return "Its regions cover most of the image: are they to be kept instead?"
        except (ValueError, ImportError) as error:
            return str(error).removeprefix(f"{path}: ")
    return ""
