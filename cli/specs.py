"""Models as they are written on the command line: NAME[:SETTING=VALUE,...][@METHOD]."""

from typing import Any

from ..audio import InputError
from ..audio.errors import one_of
from ..models import Model, zoo


def parse(spec: str, method: str | None = None) -> tuple[Model, str]:
    """The model and its method: the one it names, else `method`, else its default.

    >>> parse("gtf:bands=4,bandwidth_hz=10..300@svi")
    (GTF(bands=4, bandwidth_hz=(10.0, 300.0)), 'svi')
    """
    body, _, named = spec.partition("@")
    name, _, listed = body.partition(":")
    settings = {}
    for item in filter(None, listed.split(",")):
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(
                f"Cannot read {item!r} in {spec!r}. Write settings as in gtf:bands=16,bank=fixed."
            )
        settings[key.strip().replace("-", "_")] = _value(value.strip())
    model = zoo.build(name.strip().lower(), settings)
    chosen = (named or method or model.methods[0]).strip().lower()
    one_of(f"The method for {model.name}", chosen, model.methods)
    return model, chosen


def _value(text: str) -> Any:
    if ".." in text:
        return tuple(_value(part) for part in text.split(".."))
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return {"none": None, "true": True, "false": False}.get(text.lower(), text)
