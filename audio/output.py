"""Output files that appear whole or not at all."""

import os
import shutil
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
    folder = nearest_folder(target)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {target}: {folder} is not a writable folder.")
    return target


def nearest_folder(path: Path) -> Path:
    """The closest of its parents that exists."""
    return next(parent for parent in path.absolute().parents if parent.exists())


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """An error of the system within is one in writing `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path near `path`. If the block succeeds, make the folder and move the file into place."""
    target = check_output(path)
    temporary = nearest_folder(target) / f".{uuid.uuid4().hex}.part"
    try:
        with blaming(target):
            yield temporary
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())
            target.parent.mkdir(parents=True, exist_ok=True)
            if (staged := _staged.get()) is None:
                temporary.replace(target)
            else:
                staged[target], temporary = temporary, staged.get(target, temporary.with_suffix(".none"))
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
        _replace_all(staged)
    finally:
        _staged.reset(token)
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)


def _replace_all(staged: dict[Path, Path]) -> None:
    """If one target cannot be replaced, those before it are put back as they were."""
    earlier = {target: new.with_suffix(".old") for target, new in staged.items() if target.exists()}
    done: list[Path] = []
    try:
        for target, new in staged.items():
            if target in earlier and len(done) < len(staged) - 1:
                try:
                    os.link(target, earlier[target])
                except OSError:  # some file systems have no links
                    shutil.copy2(target, earlier[target])
            new.replace(target)
            done.append(target)
    except BaseException as error:
        for one in done:
            # An earlier file that cannot be put back stays under its hidden name.
            with suppress(OSError):
                earlier.pop(one).replace(one) if one in earlier else one.unlink()
        if not isinstance(error, OSError):
            raise
        raise InputError(
            f"Cannot replace {target}: {error.strerror or error}. No output was changed. "
            "Close the program that has it open, or choose another name."
        ) from error
    finally:
        for old in earlier.values():
            with suppress(OSError):
                old.unlink()
