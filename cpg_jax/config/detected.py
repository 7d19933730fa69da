"""The ``detections`` of a config's populations, whose holes are cut in the image's pixels."""

import numpy as np

from ..files.catalogues import read_catalogue
from ..model.detections import Detections, Sensitivity, Survey
from ..responses.nptf import mean_exposure
from ..types import Record
from .schema.components import ComponentTable
from .schema.values import parse_quantity
from .sky import Sky

_COARSE = 0.1  # the accuracy of a mean exposure that only sets the holes' size


def read_detections(
    tables: dict[str, ComponentTable], sky: Sky
) -> tuple[dict[str, Detections], Sky]:
    """Each population's, and the sky with their holes. Equal tables are one shared catalogue."""
    tables = {name: table for name, table in tables.items() if table.has("detections")}
    if not tables:
        return {}, sky
    seen, pixels, distinct = _sensitivity(sky), sky.data.pixels, dict[str, Detections]()
    for table in tables.values():
        if (key := repr(table.detections)) not in distinct:
            with table.blame("detections"):
                distinct[key] = _read(table, sky)
                distinct[key].selection(seen)  # refused now, and not after the response is built
    sky = sky.without(np.any([own.rim(pixels, seen) for own in distinct.values()], axis=0))
    live = ~sky.data.pixel_mask & ~np.any([part.data.dead for part in sky.slices], axis=0)
    for own in distinct.values():
        places = pixels.locate(own.sources.x, own.sources.y)
        own.survey = Survey(sky.data.share_of_bins(live).ravel(), (places >= 0) & live.flat[places])
    holes = np.any([own.holes(pixels, seen) for own in distinct.values()], axis=0)
    found = {name: distinct[repr(table.detections)] for name, table in tables.items()}
    return found, sky.without(holes)


def _read(table: ComponentTable, sky: Sky) -> Detections:
    entry = table.entry("detections")
    options: Record = {"unit": sky.instrument.flux_unit} | entry.options
    own = {key: options.pop(key) for key in ("complete_above", "radius", "error") if key in options}
    if isinstance(own.get("radius"), str):
        own["radius"] = parse_quantity(own["radius"])
    options.pop("label", None)
    reach = np.sqrt(sky.data.pixels.areas.sum()) / 10  # for those just past the edge
    pixels = sky.data.pixels.padded(reach)
    return Detections(read_catalogue(entry.path, pixels, complete=True, **options), **own)


def _sensitivity(sky: Sky) -> Sensitivity:
    data, each = sky.data, sky.instrument.instruments
    keeps = ~data.mask.ravel()
    exposure = np.sum([mean_exposure(one, data.bins, keeps, _COARSE) for one in each], axis=0)
    return Sensitivity(
        [one.psf for one in each],
        float(exposure[keeps].mean()),
        float(np.median(data.counts.ravel()[keeps])),
        float(np.median(data.bins.areas.ravel()[keeps])),
    )
