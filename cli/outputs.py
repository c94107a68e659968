"""A command's outputs: checked before any slow work, and written like its input."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from ..audio import Clip, InputError, save
from ..audio.output import check_output


def check(
    files: Iterable[Path], inputs: Iterable[Path | None], sd: Path | None = None, labels: Path | None = None
) -> None:
    files, sources = list(files), [path for path in inputs if path is not None]
    for path in files:
        check_output(path, sources)
    if sd is not None and sd.suffix.lower() != ".wav":
        raise InputError(f"--sd writes float WAV, so {sd} must end in .wav.")
    for what, extra in (("standard deviation", sd), ("labels", labels)):
        if extra is not None:
            if check_output(extra, sources).resolve() in [path.resolve() for path in files]:
                raise InputError(f"The audio and its {what} would both be {extra}. Give two names.")
            files.append(extra)


def save_audio(path: Path, clip: Clip, options: Namespace) -> None:
    save(path, clip, bits=options.bits, tags_from=options.input)
