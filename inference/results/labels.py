"""One labelling for the members of an exchangeable plate, across draws and chains."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

from ..core.compiling import compiled
from ..core.program import Program, Site, Values


def relabel_if_exchangeable(
    program: Program, values: Values, plate: str, order_by: str, align: bool, like: Values | None = None
) -> Values:
    """Members keep their labels if an edit has told them apart, or tied them to a site outside the plate."""
    if order_by not in values or plate not in program.sites[order_by].dims:
        return values
    relabelled, latent = relabel(values, program.sites, plate, order_by, align, like), program.names("latent")
    changed = (relabelled[order_by] != values[order_by]).reshape(*values[order_by].shape[:2], -1).any(axis=2)
    if not (places := np.argwhere(changed)).size:
        return values
    pairs = [
        [{name: side[name][chain, draw] for name in latent} for side in (values, relabelled)]
        for chain, draw in places[:: 1 + len(places) // 4]
    ]
    density = compiled(program.log_density, pairs[0][0])
    same = all(np.isclose(density(before), density(after), rtol=1e-10, atol=1e-6) for before, after in pairs)
    return relabelled if same else values


def relabel(
    values: Values,
    sites: Mapping[str, Site],
    plate: str,
    order_by: str,
    align: bool,
    like: Values | None = None,
) -> Values:
    """Match each draw's members to the first chain's, then number them by the median of `order_by`.

    Sorting each draw would be wrong: a wide band whose centre is vague would trade places with
    every narrow band that it passes. Given earlier draws to be `like`, the members are only matched to those.
    """
    axes = {name: 2 + sites[name].dims.index(plate) for name in values if plate in sites[name].dims}
    moved = {name: np.moveaxis(values[name], axis, 2) for name, axis in axes.items()}
    chains, draws, members = moved[order_by].shape[:3]
    order = np.broadcast_to(np.arange(members), (chains, draws, members))

    def features_of(draws: Values) -> Float[np.ndarray, "chains draws members features"]:
        parts = [np.moveaxis(draws[name], axis, 2) for name, axis in axes.items()]
        return np.concatenate([part.reshape(*part.shape[:3], -1) for part in parts], axis=3)

    if like is not None:
        order = _match(features_of(values), np.concatenate(features_of(like)))
    else:
        if align:
            features = features_of(values)
            order = _match(features, features[0])
            order = _match(features, np.concatenate(_take(features, order)))
        keys = _take(moved[order_by], order).reshape(chains * draws, members, -1).mean(axis=2)
        order = order[..., np.argsort(np.median(keys, axis=0))]
    # Copies are laid out as a saved file's arrays are, so that a mean of them rounds alike.
    return {**values, **{name: np.moveaxis(_take(moved[name], order), 2, axes[name]).copy() for name in axes}}


def _take(array: np.ndarray, order: Int[np.ndarray, "chains draws members"]) -> np.ndarray:
    return np.take_along_axis(array, order.reshape(order.shape + (1,) * (array.ndim - 3)), axis=2)


def _match(
    features: Float[np.ndarray, "chains draws members features"],
    reference: Float[np.ndarray, "count members features"],
) -> Int[np.ndarray, "chains draws members"]:
    centre = np.median(reference, axis=0)
    spread = np.median(np.abs(reference - centre), axis=0) + 1e-12
    order = np.empty(features.shape[:3], int)
    for index in np.ndindex(features.shape[:2]):
        distance = (features[index][None] - centre[:, None]) / spread[:, None]
        # Heavy tails, so that one stray feature cannot decide the match.
        order[index] = linear_sum_assignment(np.log1p(distance**2 / 10).sum(axis=2))[1]
    return order
