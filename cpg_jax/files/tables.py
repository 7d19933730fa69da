"""Tables from FITS or text alike."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from astropy.io import fits

from .access import PathLike, existing, reading
from .fits import is_fits, open_fits
from .text import text_table


@contextmanager
def open_tables(path: PathLike) -> Iterator[fits.HDUList]:
    """A FITS file's HDUs; or, for text, an empty primary and its one table."""
    with reading(path) as path:
        if is_fits(path):
            with open_fits(path) as hdus:
                yield hdus
        else:
            hdus = fits.HDUList([fits.PrimaryHDU(), text_table(path)])
            hdus.name = str(path)
            yield hdus


def each_once(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """One path or several, as a list. A file that is named twice would count twice."""
    listed = list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
    if not listed:
        raise ValueError("the list of files is empty")
    places = [existing(path).resolve() for path in listed]
    for place in places:
        if places.count(place) > 1:
            raise ValueError(f"{place} is in the list twice")
    return listed
