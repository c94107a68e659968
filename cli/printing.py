"""Results go to standard output, as text or JSON. Everything else goes to standard error."""

import json
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm


class Outcome(NamedTuple):
    """A command's result, for people and for programs. `share` is what it adds to a result over many files."""

    text: str
    record: dict[str, Any]
    status: int = 0
    share: Any = None


def say(text: str) -> None:
    """Above any progress bars."""
    tqdm.write(text, sys.stderr)
    sys.stderr.flush()


def show(outcome: Outcome, as_json: bool) -> None:
    text = json.dumps(plain(outcome.record), allow_nan=False) if as_json else outcome.text
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
