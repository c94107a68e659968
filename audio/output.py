"""Output files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]
_staged: ContextVar[dict[Path, Path] | None] = ContextVar("staged", default=None)


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Fail now, before any slow work, if `path` cannot be written or is one of the inputs."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of the file to write.")
    for source in inputs:
        if target.exists() and Path(source).exists() and target.samefile(source):
            raise InputError(f"{target} is also an input. Choose another name for the output.")
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {target}: {folder} is not a writable folder.")
    return target


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place if the block succeeds."""
    target = check_output(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if (staged := _staged.get()) is None:
            temporary.replace(target)
        else:
            staged[target], temporary = temporary, staged.get(target, temporary.with_suffix(".none"))
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def all_or_none() -> Iterator[Iterable[Path]]:
    """Hold back every `whole_file` within until the block succeeds. Yields their paths so far."""
    staged: dict[Path, Path] = {}
    token = _staged.set(staged)
    try:
        yield staged.keys()
        for target, temporary in staged.items():
            temporary.replace(target)
    finally:
        _staged.reset(token)
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)
