"""Opening files with errors that name them, and writing them atomically."""

import codecs
import gzip
import os
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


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
    except (OSError, EOFError, KeyError, TypeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{path}: truncated, damaged or of another kind ({error})") from None


def read_text(path: Path, legacy: bool = False) -> str:
    """UTF-8, UTF-16 or UTF-32 text, with any line ends.

    ``legacy`` accepts other code pages too, for files in which only the ASCII matters.
    """
    data = path.read_bytes()
    if data[:2] == b"\x1f\x8b":
        data = gzip.decompress(data)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, "replace" if legacy else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is not UTF-8 or UTF-16 text: save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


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
