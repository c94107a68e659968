"""What a batch has done for one input: with which settings, and which files it wrote."""

import hashlib
import json
from argparse import Namespace
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..audio.output import whole_file
from . import outputs, specs

FOLDER = ".audiobayes"
_HEAD_BYTES = 512
_PACKAGES = ("audio", "cli", "evaluation", "inference", "models", "tasks")


def entry_name(path: Path) -> str:
    return f"{hashlib.sha256(bytes(path)).hexdigest()[:24]}.json"


class Entry:
    """A job's entry, in the file `job.ledger` if it has one. Each file that it wrote has a mark to know it by."""

    def __init__(self, job: Namespace) -> None:
        self._job = job
        try:
            stored = json.loads(job.ledger.read_bytes()) if job.ledger else {}
            self._signature, self._row, self._marks, self._files = (
                stored[key] for key in ("signature", "row", "marks", "files")
            )
        except (OSError, ValueError, KeyError, TypeError):
            self._signature, self._row, self._marks, self._files = "", None, {}, []

    def result(self) -> dict[str, Any] | None:
        """Its row, unless something has changed or an output is missing or cut short."""
        whole = all(
            Path(file).is_file() and not _is_cut(Path(file), self._marks[file]) for file in self._files
        )
        return self._row if whole and self._signature == signature(self._job) else None

    def objection(self, path: Path) -> str | None:
        """A folder may have been moved, so a file is known by its name and content."""
        marks = [mark for file, mark in self._marks.items() if Path(file).name == path.resolve().name]
        if path == self._job.ledger or any(_is_cut(path, one) or _mark(path) == one for one in marks):
            return None
        return "is not a file that this batch wrote, so it is not replaced. Move it, or choose another folder"

    def write(self, row: dict[str, Any], staged: Mapping[Path, Path]) -> None:
        """Files of earlier runs that this one did not replace are still ours."""
        marks = {str(target): _mark(temporary) for target, temporary in staged.items()}
        entry = {
            "signature": signature(self._job),
            "row": row,
            "marks": self._marks | marks,
            "files": list(marks),
        }
        if self._job.ledger is not None:
            with whole_file(self._job.ledger) as temporary:
                temporary.write_text(json.dumps(entry), encoding="utf-8")


def _mark(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).hex()
        return {
            "size": path.stat().st_size,
            "head": head,
            "rest": hashlib.file_digest(file, "sha256").hexdigest(),
        }


def _is_cut(path: Path, mark: Mapping[str, Any]) -> bool:
    with path.open("rb") as file:
        return path.stat().st_size < mark["size"] and mark["head"].startswith(file.read(_HEAD_BYTES).hex())


def signature(job: Namespace) -> str:
    """Changes with the library, any setting, or any file that is read."""

    def stamp(path: Path) -> list[Any]:
        return [str(path), *((path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else ())]

    written = (*outputs.OPTIONS, "ledger")
    settings = {key: str(value) if key in written else value for key, value in vars(job).items()}
    parts = [_library(), settings, specs.files_named(job)]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=stamp).encode()).hexdigest()


@cache
def _library() -> list[Any]:
    """Users edit the models' programs, which changes no version number."""
    files = (file for name in _PACKAGES for file in (Path(__file__).parents[1] / name).rglob("*.py"))
    return [version("audiobayes"), max(file.stat().st_mtime_ns for file in files)]
