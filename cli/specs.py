"""Options that several commands read alike: models, as NAME[:SETTING=VALUE,...][@METHOD], and stretches of time."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..audio import InputError
from ..audio.errors import finite_number, one_of
from ..models import Dictionary, Model, SpicMap, build
from ..tasks.noise.kinds import KINDS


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


def _read(spec: str, dictionary: Dictionary | None) -> tuple[Model, str]:
    body, _, named = spec.rpartition("@") if re.search(r"@\s*\w*\s*$", spec) else (spec, "", "")
    name, _, listed = body.partition(":")
    settings: dict[str, Any] = {} if dictionary is None else {"dictionary": dictionary}
    for item in filter(None, re.split(r",(?![^=,]*\.\w+(?:,|$))", listed)):  # a file's name may hold a comma
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(
                f"Cannot read {item!r} in {spec!r}. Write settings as in gtf:bands=16,bank=fixed."
            )
        key, value = key.strip().replace("-", "_"), value.strip()
        settings[key] = value if key in ("dictionary", "map") and value.lower() != "none" else _value(value)
    if isinstance(path := settings.get("dictionary"), str):
        shipped = path in KINDS and not Path(path).is_file()
        settings["dictionary"] = getattr(Dictionary, path)() if shipped else Dictionary.load(path)
    if isinstance(path := settings.get("map"), str):
        settings["map"] = SpicMap.load(path)
    return build(name.strip().lower(), settings), named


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
