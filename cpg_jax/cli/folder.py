"""An output folder, which holds one whole run at a time."""

import contextlib
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import quote

import filelock

from ..files.access import refuse_overwrite

_LONGEST_STEM = 180  # characters: file systems allow 255 for the whole name
_LOCK = ".cpg_lock"
_WORK = ".cpg_partial"  # the folder for a run's files until they are all written


def file_stem(name: str) -> str:
    """A component's name as part of a file name: distinct, and never a path."""
    stem = quote(name, safe="").replace(".", "%2E")
    if len(stem) <= _LONGEST_STEM:
        return stem
    return f"{stem[: _LONGEST_STEM - 13]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"


class Folder:
    """The place for one command's files. Get one from ``claimed``.

    They are written aside, and then exchanged for the earlier run's by renaming alone. A list of
    the new names is kept for as long as that lasts, so an exchange that is stopped can be undone.
    """

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self.overwrite = path, overwrite
        work = path / _WORK
        self._new, self._old, self._incoming = work / "new", work / "old", work / "incoming.json"

    def refuse_overwrite(self, names: list[str]) -> None:
        for name in names:
            refuse_overwrite(self.path / name, self.overwrite, "add --overwrite")
            if (self.path / name).is_dir():
                raise IsADirectoryError(f"{self.path / name} is a folder: move it away")

    @contextlib.contextmanager
    def replacing(self, stale: Callable[[], list[str]] = list, last: str = "") -> Iterator[Path]:
        """A folder to write into, whose files all move here at the end, or none does.

        Args:
            stale: gives the names of an earlier run's files, which then go. No other file is
                replaced without ``overwrite``.
            last: the file that marks a whole run, which is the first to go and the last to come.
        """
        self._new.mkdir(parents=True)
        self._old.mkdir()
        try:
            yield self._new
            self._exchange(stale(), last)
        finally:
            self.tidy()

    def _exchange(self, stale: list[str], last: str) -> None:
        new = sorted((path.name for path in self._new.iterdir()), key=lambda name: name == last)
        self.refuse_overwrite([name for name in new if name not in stale])
        draft = self._incoming.with_suffix(".draft")
        draft.write_text(json.dumps(new), encoding="utf-8")
        os.replace(draft, self._incoming)
        for name in dict.fromkeys([*new[::-1], *stale]):
            if os.path.lexists(self.path / name):
                os.replace(self.path / name, self._old / name)
        for name in new:
            os.replace(self._new / name, self.path / name)
        self._incoming.unlink()

    def tidy(self) -> None:
        """Undo an exchange that did not end, and remove what was written aside."""
        if self._incoming.exists():
            incoming = json.loads(self._incoming.read_text(encoding="utf-8"))
            for name in incoming[::-1]:
                if not (self._new / name).exists():
                    os.replace(self.path / name, self._new / name)
            for path in sorted(self._old.iterdir(), key=lambda path: path.name == incoming[-1]):
                os.replace(path, self.path / path.name)
            self._incoming.unlink()
        shutil.rmtree(self._new.parent, ignore_errors=True)


@contextlib.contextmanager
def claimed(path: Path, overwrite: bool) -> Iterator[Folder]:
    """The folder, which no other command can write to meanwhile."""
    if path.is_file():
        raise NotADirectoryError(f"--out {path} is a file, not a folder")
    path.mkdir(parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"--out {path} cannot be written to")
    try:
        held = filelock.FileLock(path / _LOCK, blocking=False).acquire()
    except filelock.Timeout:
        raise BlockingIOError(
            f"another cpg command is writing to {path}: give each its own --out"
        ) from None
    with held:
        folder = Folder(path, overwrite)
        try:
            folder.tidy()
            yield folder
        finally:
            with contextlib.suppress(OSError):  # Windows cannot remove an open file
                (path / _LOCK).unlink()
