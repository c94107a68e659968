"""Output files that appear whole or not at all, and the one rule for what they may replace."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from threading import Lock

from .errors import InputError

PathLike = str | os.PathLike[str]
Objection = Callable[[Path], str | None]
"""From a file that exists to why it must not be replaced, if there is a reason."""

_staged: ContextVar[dict[Path, Path] | None] = ContextVar("staged", default=None)
_objections: ContextVar[tuple[Objection, ...]] = ContextVar("objections", default=())
_unfinished: set[Path] = set()
_replacing = Lock()


@contextmanager
def guarded(*objections: Objection) -> Iterator[None]:
    """Every output within is checked against these as well."""
    token = _objections.set(_objections.get() + objections)
    try:
        yield
    finally:
        _objections.reset(token)


def sparing(inputs: Iterable[Path]) -> Objection:
    """An objection to replacing these files, under any of their names."""
    known = {_identity(path) for path in inputs if path.exists()}
    return lambda path: (
        "is also an input. Choose another name for the output" if _identity(path) in known else None
    )


def _identity(path: Path) -> tuple[int, int]:
    found = path.stat()
    return found.st_dev, found.st_ino


def check_output(path: PathLike) -> Path:
    """Fail now, before any slow work, if `path` cannot or must not be written."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of the file to write.")
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is a pipe or a device. Give the name of a file to write.")
    for objection in _objections.get() if target.exists() else ():
        if reason := objection(target):
            raise InputError(f"{target} {reason}.")
    if (final := Path(os.path.realpath(target))).is_symlink():
        raise InputError(f"{target} is a link that leads back to itself. Give the name of a file to write.")
    folder = nearest_folder(final)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {target}: {folder} is not a writable folder.")
    return target


def abandon() -> None:
    """Remove unfinished outputs, from any thread, just before the process ends without unwinding."""
    _replacing.acquire()
    for temporary in list(_unfinished):
        _discard(temporary)


def _discard(temporary: Path) -> None:
    with suppress(OSError):
        temporary.unlink()
    _unfinished.discard(temporary)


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
    """Yield a temporary path near `path`. If the block succeeds, make the folder and move the file into place.

    A link is written through, and a file that is replaced keeps its mode.
    """
    target = Path(os.path.realpath(check_output(path)))
    temporary = nearest_folder(target) / f".{uuid.uuid4().hex}.part"
    _unfinished.add(temporary)
    try:
        with blaming(path):
            temporary.touch(0o600 if target.exists() else 0o666)
            yield temporary
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            target.parent.mkdir(parents=True, exist_ok=True)
            if (staged := _staged.get()) is None:
                temporary.replace(target)
            else:
                staged[target], temporary = temporary, staged.get(target, temporary.with_suffix(".none"))
    finally:
        _discard(temporary)


@contextmanager
def all_or_none() -> Iterator[Mapping[Path, Path]]:
    """Hold back every `whole_file` within until the block succeeds. Yields where each of them lies meanwhile."""
    staged: dict[Path, Path] = {}
    token = _staged.set(staged)
    try:
        yield staged
        with _replacing:
            _replace_all(staged)
    finally:
        _staged.reset(token)
        for temporary in staged.values():
            _discard(temporary)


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
