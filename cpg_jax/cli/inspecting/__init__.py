"""``cpg inspect``: what a file holds, how it would be read, and the config lines for it."""

import warnings
from collections.abc import Callable
from pathlib import Path

from ...files.kinds import Kind, kinds_in
from ...guards import ModelWarning
from . import maps, responses, tables
from .account import Account
from .trial import comment_out_refusals

_DESCRIBERS: dict[Kind, Callable[[Account, list[int]], None]] = {
    "map": maps.images,
    "dataset": maps.dataset,
    "events": tables.events,
    "catalogue": tables.catalogue,
    "uptime": tables.uptime,
    "spectrum": tables.spectrum,
    "regions": tables.regions,
    "arf": responses.arf,
    "matrix": responses.matrix,
    "vignetting": responses.vignetting,
    "gtpsf": responses.gtpsf,
    "lat psf": responses.lat_psf,
    "psf series": responses.psf_series,
    "radial psf": responses.plain_psf,
    "gadf psf": responses.gadf_psf,
    "gadf area": responses.gadf_area,
    "gadf background": responses.gadf_background,
    "icecube area": responses.icecube_area,
    "response": responses.stored,
}


def inspected(paths: list[Path]) -> str:
    """TOML, whose comments describe each file. The readers that a fit would use do the reading."""
    account = Account({path: kinds_in(path) for path in paths})
    for path in paths:
        _describe(account, path)
    account.choose_band()
    account.add_sources()
    comment_out_refusals(account)
    return str(account)


def _describe(account: Account, path: Path) -> None:
    account.turn_to(path)
    if not (holdings := account.holdings[path]):
        raise ValueError(f"{path}: it holds no map, events, catalogue or response that is known")
    with warnings.catch_warnings(record=True, action="always") as caught:
        for kind, hdus in holdings.items():
            start = len(account.lines)
            try:
                _DESCRIBERS[kind](account, hdus)
            except (ValueError, ImportError) as error:
                account.say(f"As it stands, its {kind} would be refused: {error}")
                account.doubt([a for a in account.lines[start:] if a.table != "band"], str(error))
    for message in dict.fromkeys(str(w.message) for w in caught if w.category is ModelWarning):
        account.say(f"Warning: {message}")
