"""Members of a program that can swap labels, and a rule that gives each set of values one labelling."""

from collections.abc import Callable
from math import lgamma
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

from ...inference.core.program import Program, Values

Axes = dict[str, int]
"""For each site that the members have, the axis of its draws along which they lie."""


class Labelling(NamedTuple):
    """Members are assigned to the `centre` of each label. Of all relabellings of some values, one is left as it is."""

    axes: Axes
    centre: Float[np.ndarray, "members features"]
    spread: Float[np.ndarray, "members features"]

    @staticmethod
    def near(axes: Axes, draws: Values) -> "Labelling":
        features = _features(axes, draws)
        found = Labelling(
            axes, features[0], np.broadcast_to(features.std(axis=(0, 1)), features[0].shape) + 1e-12
        )
        for _ in range(3):
            features = _features(axes, found.relabelled(draws))
            centre = np.median(features, axis=0)
            found = Labelling(axes, centre, np.median(abs(features - centre), axis=0) + 1e-12)
        return found

    @property
    def log_count(self) -> float:
        return lgamma(len(self.centre) + 1)

    def orders(self, draws: Values) -> Int[np.ndarray, "draws members"]:
        features = np.nan_to_num(_features(self.axes, draws))
        distance = (features[:, None] - self.centre[:, None]) / self.spread[:, None]
        return np.array([linear_sum_assignment(one)[1] for one in np.log1p(distance**2 / 10).sum(axis=3)])

    def relabelled(self, draws: Values) -> Values:
        return _reordered(self.axes, draws, self.orders(draws))


def exchangeable(program: Program, draws: Values, log_density: Callable[[Values], np.ndarray]) -> list[Axes]:
    """Each dimension along which members can be permuted without changing the density of these draws.

    Dimensions are tried by name. Where a program names none, those of one size are tried together and alone.
    """
    by_name: dict[str, Axes] = {}
    by_size: dict[int, Axes] = {}
    for name in draws:
        site = program.sites[name]
        for axis, (dim, size) in enumerate(zip(site.dims, site.shape, strict=True), 1):
            if size > 1:
                by_name.setdefault(dim, {}).setdefault(name, axis)
                by_size.setdefault(size, {}).setdefault(name, axis)
    found: list[Axes] = []
    before = log_density(draws)
    for axes in (*by_name.values(), *by_size.values()):
        if any(axes.keys() & other.keys() for other in found):
            continue
        count, size = _features(axes, draws).shape[:2]
        # A swap and a rotation generate every permutation.
        orders = (np.r_[1, 0, 2:size], np.roll(np.arange(size), 1))
        after = (log_density(_reordered(axes, draws, np.tile(order, (count, 1)))) for order in orders)
        if all(np.allclose(before, one, rtol=1e-10, atol=1e-6) for one in after):
            found.append(axes)
    return found


def _features(axes: Axes, draws: Values) -> Float[np.ndarray, "draws members features"]:
    parts = [np.moveaxis(draws[name], axis, 1) for name, axis in axes.items()]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)


def _reordered(axes: Axes, draws: Values, orders: Int[np.ndarray, "draws members"]) -> Values:
    rows = np.arange(len(orders))[:, None]
    moved = {
        name: np.moveaxis(np.moveaxis(draws[name], axis, 1)[rows, orders], 1, axis)
        for name, axis in axes.items()
    }
    return {**draws, **moved}
