"""From each format of stored files to the next. Only this module knows that there are several."""

import json
from typing import Any

import numpy as np
import xarray as xr

Groups = dict[str, xr.Dataset]
Attributes = dict[str, Any]


def _from_1(groups: Groups, attrs: Attributes) -> None:
    if attrs["content"] == "set of instruments":
        group = groups["instruments"]
        group["dynamics_scale"] = group["dynamics_sd"].broadcast_like(group["dynamics"])
        group.attrs["trait_names"] = json.dumps(["decay", "attack"])
    if attrs["content"] == "posterior" and (model := json.loads(attrs["model"])):
        # Settings that came later, and whose defaults are not what these fits had
        implied: Attributes = {"local-gaussian": {"spatial": "free"}, "timbre": {"collections": 0}}
        attrs["model"] = json.dumps(model | {"settings": implied.get(model["name"], {}) | model["settings"]})


def _from_2(groups: Groups, attrs: Attributes) -> None:
    if attrs["content"] == "set of instruments":
        traits = json.dumps(["attack", "wobble", "stretch", "raggedness"])
        groups["instruments"].attrs.setdefault("trait_names", traits)
    if attrs["content"] == "posterior":
        attrs.setdefault("runs", 1)
        stats = groups.get("sample_stats", xr.Dataset())
        if (
            "energy" in stats and "energy_change" not in stats
        ):  # every step was kept, and the first is unknown
            changes = np.pad(np.diff(stats["energy"].values), ((0, 0), (1, 0)), "edge")
            stats["energy_change"] = stats["energy"].copy(data=changes)


_STEPS = (_from_1, _from_2)
FORMAT_VERSION = len(_STEPS) + 1


def migrate(groups: Groups, attrs: Attributes) -> None:
    """Bring a file's contents to the current format, in place."""
    for step in _STEPS[attrs["format_version"] - 1 :]:
        step(groups, attrs)
