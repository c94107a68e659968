"""The command line that the benchmarks share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any


def run(
    description: str | None, parts: dict[str, Callable[[Any], None]], argument: str = "data", **options: Any
) -> None:
    """Call each part that --only chooses with one more argument, by default a folder of recordings."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(argument, **options or {"type": Path})
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    given = vars(parser.parse_args())
    for name in given["only"]:
        parts[name](given[argument.lstrip("-")])
