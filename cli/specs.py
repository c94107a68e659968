"""Options that several commands read alike: models, as NAME[:SETTING=VALUE,...][@METHOD], and stretches of time."""

import math
import re
from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import Any

from ..audio import InputError
from ..audio.errors import finite_number, one_of
from ..models import Dictionary, Model, SpicMap, build
from ..tasks.noise.kinds import KINDS

_FILES = ("dictionary", "map")
_LARGEST_GRID = 100


def parse(spec: str, method: str | None = None, params: Path | None = None) -> tuple[Model, str]:
    """The model and its method: the one it names, else `method`, else its default.

    >>> parse("gtf:bands=4,bandwidth_hz=10..300@svi")
    (GTF(bands=4, bandwidth_hz=(10.0, 300.0)), 'svi')
    """
    model, named = _read(spec, None if params is None else Dictionary.load(params))
    chosen = (named or method or model.methods[0]).strip().lower()
    one_of(f"The method for {model.name}", chosen, model.methods)
    return model, chosen


def for_task(spec: str | None, method: str | None, params: Path | None) -> tuple[Model | None, str | None]:
    """Like `parse`, but what is not given is left to the task. Parameters alone imply their model."""
    dictionary = None if params is None else Dictionary.load(params)
    if spec is None and dictionary is None:
        return None, method
    implied = "is-tnmf" if dictionary is None or dictionary.bandwidth_hz is None else "gtf-tnmf"
    model, named = _read(spec or implied, dictionary)
    return model, named or method


def grid(spec: str) -> list[str]:
    """A spec for each combination of the values that slashes part.

    >>> grid("ar:order=32/128@em")
    ['ar:order=32@em', 'ar:order=128@em']
    """
    name, texts, method = _parts(spec)
    choices = [
        [f"{key}={one}" for one in ([text] if key in _FILES else text.split("/"))]
        for key, text in texts.items()
    ]
    if math.prod(map(len, choices)) > _LARGEST_GRID:
        raise InputError(f"{spec!r} is a grid of more than {_LARGEST_GRID} models. List fewer values.")
    members = [f"{name}:{','.join(own)}" + f"@{method}" * bool(method) for own in product(*choices)]
    return members if len(members) > 1 else [spec]


def files_named(options: Namespace) -> list[Path]:
    """What the settings of the options' models may read."""
    named = filter(None, [getattr(options, "model", None), *(getattr(options, "models", None) or ())])
    return [Path(text) for spec in named for key, text in _parts(spec)[1].items() if key in _FILES]


def _parts(spec: str) -> tuple[str, dict[str, str], str]:
    """The model's name, its settings as they were written, and its method."""
    body, _, method = spec.rpartition("@") if re.search(r"@\s*\w*\s*$", spec) else (spec, "", "")
    name, _, listed = body.partition(":")
    texts = {}
    for item in filter(None, re.split(r",(?![^=,]*\.\w+(?:,|$))", listed)):  # a file's name may hold a comma
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(
                f"Cannot read {item!r} in {spec!r}. Write settings as in gtf:bands=16,bank=fixed."
            )
        texts[key.strip().replace("-", "_")] = value.strip()
    return name.strip().lower(), texts, method


def _read(spec: str, dictionary: Dictionary | None) -> tuple[Model, str]:
    name, texts, method = _parts(spec)
    settings: dict[str, Any] = {} if dictionary is None else {"dictionary": dictionary}
    for key, text in texts.items():
        settings[key] = text if key in _FILES and text.lower() != "none" else _value(text)
    if isinstance(path := settings.get("dictionary"), str):
        shipped = path in KINDS and not Path(path).is_file()
        settings["dictionary"] = getattr(Dictionary, path)() if shipped else Dictionary.load(path)
    if isinstance(path := settings.get("map"), str):
        settings["map"] = SpicMap.load(path)
    return build(name, settings), method


def _value(text: str) -> Any:
    if ".." in text:
        return tuple(_value(part) for part in text.split(".."))
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return {"none": None, "true": True, "false": False}.get(text.lower(), text)


def stretch(options: Namespace) -> tuple[float, float | None]:
    """The start and end in seconds that --start and --duration choose."""
    start = finite_number("--start", options.start)
    end = None if options.duration is None else start + finite_number("--duration", options.duration, above=0)
    return start, end
