"""Finished steps of a long run, kept on disk so that it can resume; and its verdicts."""

import contextlib
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cpg_jax


def code_version(*scripts: str | Path) -> str:
    """A short hash of the library and the scripts, so that a run resumes only on the same code."""
    paths = [*sorted(Path(cpg_jax.__file__).parent.rglob("*.py")), *map(Path, scripts)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


def verdict(line: str, passed: bool) -> bool:
    print(line, "" if passed else " MISS", flush=True)
    return passed


class Journal:
    """One JSON line for each step. A line cut short by a kill is ignored, and done again."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path, self.entries = path, {}
        for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else []:
            with contextlib.suppress(ValueError):
                self.entries.update(json.loads(line))

    def entry(self, key: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        """The stored result for ``key``, computing it if there is none."""
        if key not in self.entries:
            line = json.dumps({key: compute(*arguments)})
            with self.path.open("a", encoding="utf-8") as file:
                file.write(f"\n{line}")
            self.entries.update(json.loads(line))
        return self.entries[key]
