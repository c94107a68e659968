"""Plots in one style."""

from typing import Any

from ...audio import InputError
from ...tasks import Decomposition


def explore(found: Decomposition, top_hz: float = 4000.0) -> Any:
    """A notebook widget: click to trace a bin or to select a voice. `found.trace` and `found.select` do the same."""
    try:
        from .explorer import Explorer
    except ImportError:
        raise InputError("Clicking needs the package anywidget. Run: pip install anywidget") from None
    return Explorer(found, top_hz)
