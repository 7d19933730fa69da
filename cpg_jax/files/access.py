"""Opening files with errors that name them, and writing them atomically."""

import io
import json
import lzma
import os
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from astropy.utils.data import get_readable_fileobj

PathLike = str | os.PathLike[str]

_DAMAGE = OSError, EOFError, KeyError, TypeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile


def expanded(path: PathLike) -> Path:
    """``path`` with a leading ~ as a home folder, if it is one."""
    return Path(os.path.expanduser(path))


def existing(path: PathLike) -> Path:
    """``path``, if it is a file."""
    path = expanded(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    return path


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Put the file's name on any error met while reading it."""
    path = existing(path)
    try:
        yield path
    except ValueError as error:
        named = str(error).startswith(str(path))
        raise ValueError(str(error) if named else f"{path}: {error}") from None
    except _DAMAGE as error:
        raise ValueError(f"{path}: truncated, damaged or of another kind ({error})") from None


def read_text(path: Path) -> str:
    """Unicode text, compressed or not, with any line ends. Other bytes become U+FFFD."""
    with get_readable_fileobj(path, encoding="binary") as file:
        data = file.read()
    return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), "replace").read()


def check_version(found: object, supported: int, kind: str) -> None:
    """Refuse a file that is not a ``kind``, or is newer than this release."""
    try:
        version = int(str(found))
    except ValueError:
        raise ValueError(f"this is not a cpg_jax {kind} file") from None
    if not 1 <= version <= supported:
        raise ValueError(
            f"it has {kind} format version {version}, and this cpg_jax reads 1 to {supported}: "
            "upgrade cpg_jax"
        )


def refuse_overwrite(path: Path, overwrite: bool, remedy: str = "pass overwrite=True") -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another place, or {remedy}")


@contextmanager
def writing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A temporary file that takes the place of ``path`` only once it is whole."""
    path = expanded(path)
    refuse_overwrite(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")
            yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:  # which would name the temporary file, or none
        raise type(error)(f"{path} could not be written: {error.strerror or error}") from None
    finally:
        temporary.unlink(missing_ok=True)
