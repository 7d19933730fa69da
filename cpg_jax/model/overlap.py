"""A data set's overlapping bins, which only its likelihood sees. All else is on its own bins."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..likelihood.response import Response
from ..responses.sky_response import SkyResponse, Windowed
from ..sky.bins import Bins
from ..sky.windows import Width, Windows, checked_width


def _windowed(response: Response) -> Windowed | None:
    return response.origin.windowed if isinstance(response, SkyResponse) else None


def windows_for(
    responses: Mapping[str, Sequence[Response]],
    bins: Bins | None,
    used: np.ndarray,
    given: Width | Windows | None,
) -> Windows | None:
    """Those that the populations' ``responses`` were built for, unless 1 is ``given``."""
    if isinstance(given, Windows):
        return given
    built = [(name, one, _windowed(one)) for name, own in responses.items() for one in own]
    widths = [(name, own.width if own else 1) for name, _, own in built]
    width = (
        next((own for _, own in widths if own != 1), 1) if given is None else checked_width(given)
    )
    if width == 1:
        return None
    for name in (name for name, own in widths if own != width):
        raise ValueError(
            f"the model's bins overlap: build the response of {name} with window={width!r}"
        )
    windows = Windows.on(bins, width, used)
    if not built:
        return windows
    # A response's row is wrong for a window that has lost a lit bin since it was built.
    is_lost: np.ndarray = np.sum([one.moment(1) for _, one, _ in built], axis=0) > 0
    is_lost[used] = False
    is_spoiled = Windows.on(bins, width, np.arange(is_lost.size)).summed(is_lost * 1)[used] > 0
    if is_spoiled.all():
        raise ValueError("the mask cuts into every window: give it to build_response too")
    return windows.emptied(is_spoiled)


def in_windows(response: Response, windows: Windows, used: np.ndarray) -> Response:
    """The response's rows for the windows of the ``used`` bins."""
    windowed = _windowed(response)
    assert windowed is not None
    return windowed.response.take(used).lit_only(windows.members.max(axis=0) >= 0)
