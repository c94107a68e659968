"""What `Deformation` predicts of frames that it never saw.

The field has no known normaliser, but its parts can be normalised one at a time. A frame is predicted from
the frame before, bin by bin upwards: each bin by the Gaussian of the patch that it ends, given the rest of
that patch. The kernels form a Markov chain along frequency, and are summed out.
"""

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ....audio import InputError
from ....models import Deformation
from ....models.distributions.field import Field
from ....models.features.log_spectrogram import log_spectrogram
from ....models.parts import templates
from ...core import hooks
from ...core.program import Program, Values

Frames = Float[np.ndarray, "frequency frames"]
Choices = Float[np.ndarray, "frequency frames choices"]


@hooks.predicted.register
def _(model: Deformation, program: Program, draws: list[Values], marginals: Values) -> hooks.Predicted:
    """Each frame that holds a hidden block and follows one that does not."""
    (values,), picture, truth = (
        draws,
        model.analyse(*program.arguments),
        log_spectrogram(program.data.revealed()),
    )
    seen = picture.observed[0]
    frames = 1 + np.flatnonzero(seen[:-1] & ~seen[1:] & truth.observed[0, 1:])
    if len(frames) < 2:
        raise InputError(
            "Too few hidden frames follow a whole one. Use a longer clip, or hide a smaller fraction."
        )
    before, now = truth.level[:, frames - 1], truth.level[:, frames]
    if (
        picture.envelope is not None
    ):  # the formants are taken to stay where they were, while the harmonics move
        formants = (picture.envelope + picture.cosines @ values["formant_offsets"])[:, frames - 1]
        before, now = before - formants, now - formants

    field = model.field
    emissions = bin_log_density(
        field, now[..., None] - _carried(field, before), values["harmonic_variance"][:, None]
    )
    chances = _next(marginals["harmonic_kernel"], field.potentials[0], frames)
    density = summed_out(emissions, chances[1:], field.potentials[1])
    if model.initial_states:
        errors = now[..., None] - values["templates"][:, None]
        matching = bin_log_density(field, errors, values["template_variance"]).sum(axis=0)
        states = _next(marginals["state"][None], templates.transitions(model.initial_states), frames)[0]
        density = logsumexp(np.column_stack([density, matching]), axis=1, b=states)
    starts = np.round(truth.times[frames] * program.rate).astype(int)
    return hooks.Predicted(density[None], starts, "the spectrogram's levels in dB")


def bin_log_density(
    field: Field, errors: Choices, variance: Float[np.ndarray, "frequency #choices"]
) -> Choices:
    """Of each bin's error given those below it in its patch. The lowest bin sets the level, and is not scored."""
    bins = np.arange(1, len(errors))
    variance, error = variance[np.maximum(bins - field.patch // 2, 0), None], errors[1:]
    if field.centred:
        below, totals = (
            np.minimum(bins, field.patch - 1),
            np.cumsum(np.pad(errors, ((1, 0), (0, 0), (0, 0))), axis=0),
        )
        count = below[:, None, None]
        error, variance = error - (totals[bins] - totals[bins - below]) / count, variance * (1 + 1 / count)
    return -(error**2 / variance + np.log(2 * np.pi * variance)) / 2


def summed_out(
    emissions: Choices, chances: Choices, potential: Float[np.ndarray, "choices choices"]
) -> Float[np.ndarray, "frames"]:
    """The forward algorithm, for a chain that steps in proportion to the potential times the bin's own chances."""
    total, belief = np.zeros(emissions.shape[1]), None
    for emission, chance in zip(emissions, chances, strict=True):
        prior = chance if belief is None else chance * ((belief / (chance @ potential.T)) @ potential)
        top = emission.max(axis=1, keepdims=True)
        joint = prior * np.exp(emission - top)
        belief = joint / joint.sum(axis=1, keepdims=True)
        total += np.log(joint.sum(axis=1)) + top[:, 0]
    return total


def _carried(field: Field, level: Frames) -> Choices:
    """Each frame as each kernel would carry it to the next."""
    with jax.enable_x64(True):
        return np.stack(field.taps(np.pad(level, ((0, 0), (0, 1)))), axis=-1) @ field.kernels.T


def _next(
    beliefs: Choices, potential: Float[np.ndarray, "choices choices"], frames: Int[np.ndarray, "frames"]
) -> Choices:
    """The chances for the step into each of these frames, from the beliefs about the step before it."""
    chances = np.where(frames[:, None] > 1, beliefs[:, frames - 2].astype(float) @ potential, 1.0)
    return chances / chances.sum(axis=2, keepdims=True)
