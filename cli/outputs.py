"""A command's files: those that it reads, and those that it writes, which are checked before any slow work."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from ..audio import Clip, InputError, save
from ..audio.files import is_named_like_audio
from ..audio.output import check_output
from . import specs

OPTIONS = ("output", "sd", "report", "labels")
"""Those that name an output. Every other path among a command's options is an input."""


def inputs(options: Namespace) -> list[Path]:
    """With the files that a model's settings name, and with all that lies in a folder to train on."""
    given = [value for key, value in vars(options).items() if key not in (*OPTIONS, "ledger")]
    paths = [
        one
        for value in given
        for one in (value if isinstance(value, list) else [value])
        if isinstance(one, Path)
    ]
    folders = [path for path in getattr(options, "files", ()) if path.is_dir()]
    within = [file for folder in folders for file in folder.rglob("*") if is_named_like_audio(file)]
    return paths + within + specs.files_named(options)


def check(options: Namespace, files: Iterable[Path] = ()) -> None:
    """The command's own `files`, or else its output, and those that its other options name."""
    named = {key: path for key in OPTIONS if (path := getattr(options, key, None))}
    if "sd" in named and named["sd"].suffix.lower() != ".wav":
        raise InputError(f"--sd writes float WAV, so {named['sd']} must end in .wav.")
    own, taken = list(files), set()
    for path in own + [path for key, path in named.items() if not (own and key == "output")]:
        if (final := check_output(path).resolve()) in taken:
            raise InputError(f"Two outputs would both be {path}. Give two names.")
        taken.add(final)


def save_audio(path: Path, clip: Clip, options: Namespace) -> None:
    save(path, clip, bits=options.bits, tags_from=options.input)
