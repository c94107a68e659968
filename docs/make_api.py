"""Write docs/api.md from the docstrings of each folder's `__all__`. The tests run the examples, and check the page."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from audiobayes.models import ARProcess, Model, Spectrogram

PAGE = Path(__file__).with_name("api.md")
FOLDERS = ("audio", "models", "inference", "tasks", "evaluation")


def signature(item: Any) -> str:
    """Without annotations or private fields."""
    try:
        found = inspect.signature(item)
    except ValueError:  # an exception class has none
        return ""
    kept = [
        one.replace(annotation=one.empty)
        for name, one in found.parameters.items()
        if name != "self" and name[0] != "_"
    ]
    return str(inspect.Signature(kept))


def markdown(docstring: str) -> str:
    """Argument lists become bullets, and examples code blocks."""
    blocks = []
    for block in docstring.split("\n\n"):
        heading, _, body = block.partition("\n")
        if heading.startswith(">>>"):
            blocks.append(f"```pycon\n{block}\n```")
        elif heading in ("Args:", "Attributes:"):
            entries = re.sub(r"\n +", " ", textwrap.dedent(body))
            blocks.append(f"{heading}\n\n" + re.sub(r"(?m)^([\w, ]+): ", r"- `\1`: ", entries))
        else:
            blocks.append(f"Returns: {' '.join(body.split())}" if heading == "Returns:" else block)
    return "\n\n".join(blocks)


def entries(name: str, item: Any, depth: int) -> Iterator[str]:
    if inspect.ismodule(item):
        for inner in item.__all__:
            yield from entries(f"{name}.{inner}", getattr(item, inner), depth)
        return
    yield f"{'#' * depth} {name}".replace("__", r"\_\_")  # or Markdown would make `__call__` bold
    if callable(item):
        yield f"```text\n{textwrap.fill(name + signature(item), 100, subsequent_indent='    ')}\n```"
    yield markdown(inspect.cleandoc(item.__doc__ or ""))
    for member, raw in vars(item).items() if inspect.isclass(item) else ():
        value = getattr(item, member, None)
        described = isinstance(
            raw, property | cached_property | staticmethod | classmethod
        ) or inspect.isfunction(raw)
        # Of a model in the zoo, only the settings and the program are public.
        public = member == "__call__" or not (
            member[0] == "_" or (issubclass(item, (Model, ARProcess, Spectrogram)) and item is not Model)
        )
        if described and public and value.__doc__:
            yield from entries(f"{name}.{member}", value, depth + 1)


def page() -> str:
    parts = ["# API reference", "`make docs` writes this page from the docstrings."]
    for folder in FOLDERS:
        module = importlib.import_module(f"audiobayes.{folder}")
        parts += [f"## audiobayes.{folder}", str(module.__doc__)]
        parts += [text for name in module.__all__ for text in entries(name, getattr(module, name), 3)]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
