"""What a family of models can register, so that general code needs to know none of them.

The first hooks, and `reading.read`, are chosen by the model's class. The rest are chosen by the distribution that a
program observes, so they also serve programs from outside the zoo.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import singledispatch, wraps
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpyro.distributions import Distribution, ExpandedDistribution, Independent, MaskedDistribution

from ...audio import STFT, Clip, InputError
from ...models.features.recording import LONGEST_HIDDEN
from ...models.parts.base import Model
from .averaging import for_each
from .program import Program, Values
from .reading import Reading
from .result import Options, Result
from .target import Start

SCORABLE = (
    "Observe clip.samples with the mask clip.mask, under a SubbandSum, an ARProcess or independent distributions; "
    "or observe frames_of(clip).power under a Spectrogram. All are in audiobayes.models."
)


class Sweeper(NamedTuple):
    """A Gibbs kernel as pure functions of the program's sites.

    Attributes:
        start: From a key to values of the latent sites. Different keys must give scattered values.
        sweep: From latent values, observed values and a key to new latent values.
        observed: The data's own observed values.
        align: From latent values, and those that the user started from, to the same with the labels of
            exchangeable members in a standard order. It is applied in the warm-up, so that chains can be pooled.
    """

    start: Callable[[Array], Values]
    sweep: Callable[[Values, Values, Array], Values]
    observed: Values
    align: Callable[[Values, Values], Values] = lambda values, _: values


class Effort(NamedTuple):
    """The default lengths of a chain: its warm-up, its draws, and the most steps that it takes to pass its checks."""

    warmup: int
    draws: int
    steps: int


class Imputer(NamedTuple):
    """Missing data as unknowns, for a likelihood that is far cheaper when none are missing.

    Attributes:
        program: The same latent sites, with complete data.
        draw: From a key and the latent values to the values that `program` observes.
    """

    program: Program
    draw: Callable[[Array, Values], Values]


class Summary(NamedTuple):
    """A few elements of an identified quantity, and where each lies. The places are broadcast to the values."""

    values: Array
    hz: Float[np.ndarray, "*#elements"] | None = None
    seconds: Float[np.ndarray, "*#elements"] | None = None
    source: Int[np.ndarray, "*#elements"] | None = None


class Predicted(NamedTuple):
    """Log densities of what a fit never saw, with the sample at which each point starts.

    Two fits can be compared only if they say the same of `what` the densities are of.
    """

    log_density: Float[np.ndarray, "draws points"]
    starts: Int[np.ndarray, "points"]
    what: str = "the waveform"


@singledispatch
def variant(model: Any, method: str) -> Any:
    """The form of the model that a method fits, if it has a setting that the method implies."""
    return model


@singledispatch
def start(model: Any, reading: Reading, init: Values) -> Start:
    """Good starting values, beginning from any in `init`. Those that the program cannot take are dropped."""
    guess = model.first_guess(*reading.program.arguments or [None]) if isinstance(model, Model) else {}
    return Start({**guess, **init})


@singledispatch
def effort(model: Any, program: Program, method: str) -> Effort | None:
    """How long this method's chains should be, if not as usual. For a large program, it is for a second of audio."""
    return None


@singledispatch
def sweeper(model: Any, reading: Reading) -> Sweeper:
    """The Gibbs kernel. It must leave the sites in `reading.touched` as they are."""
    raise InputError(f"{model!r} has no Gibbs kernel.")


@singledispatch
def ascend(model: Any, reading: Reading, method: str, init: Values, key: Array, options: Options) -> Result:
    """Run any other method of the model's own, such as "em" or "vb", on `reading.problem`."""
    raise InputError(f"{model!r} has no {method!r} kernel.")


@singledispatch
def predicted(model: Any, program: Program, draws: list[Values], marginals: Values) -> Predicted:
    """How well a fit predicts the hidden blocks of `program.data`. This version scores their samples."""
    if len(program.names("observed")) != 1:
        raise InputError(f"{program.label} must observe exactly one site to be scored on hidden blocks.")
    return Predicted(np.stack(list(held_out(program, draws, program.data))), program.data.hidden[:, 0])


@singledispatch
def left_out(model: Any, reading: Reading, method: str) -> Float[np.ndarray, "points"] | None:
    """Each point's log density given all others, if this method's posterior gives that in closed form."""
    return None


@singledispatch
def summaries(distribution: Any, value: Array, key: Array, rate: int) -> dict[str, Summary]:
    """A few values of `total_variance`, and of a draw of the `signal` or the `sources`. See `identified`."""
    return {}


def _by_observation(default: Callable[..., Any]) -> Any:
    """Like `singledispatch`, on the class of the distribution that the first argument, a program, observes."""
    table = singledispatch(default)

    @wraps(table)
    def hook(program: Program, *arguments: Any) -> Any:
        return table.dispatch(program.family)(program, *arguments)

    return hook


@_by_observation
def smoothed_exactly(program: Program) -> bool:
    """Whether the likelihood is the Kalman filter's, as the method "kalman" promises."""
    return False


@_by_observation
def imputer(program: Program) -> Imputer | None:
    """For the samplers that follow gradients, if they should draw the missing data between their steps."""
    return None


@_by_observation
def signal_moments(program: Program, values: Values) -> Iterable[tuple[np.ndarray, np.ndarray]] | None:
    """The clean signal's mean and variance under a few of the draws, or None if there is no signal."""
    return None


@_by_observation
def signal_draws(program: Program, draws: list[Values], seed: int) -> Iterable[Float[np.ndarray, "time"]]:
    """A whole clean signal under each draw."""
    raise InputError("This program observes nothing that has a signal.")


@_by_observation
def spectra(program: Program, values: Values) -> tuple[STFT, Iterable[Any], int] | None:
    """The clean STFT, in the model's own frames if it has any, as an equal mixture of so many Gaussians."""
    return None


@_by_observation
def subbands(program: Program, values: Values, hop: int) -> Any:
    """The `Subbands` of a posterior."""
    raise InputError("Only a model that observes one SubbandSum has sub-bands.")


@_by_observation
def pointwise(program: Program, draws: list[Values]) -> Iterator[Float[np.ndarray, "*points"]]:
    """log p(point | all other points) under each draw. This version is for independent points."""

    def density(distribution: Distribution, value: Array) -> Array:
        while isinstance(distribution, Independent):
            distribution = distribution.base_dist
        return distribution.log_prob(value)

    return for_each(program, density, draws)


@_by_observation
def held_out(program: Program, draws: list[Values], clip: Clip) -> Iterator[Float[np.ndarray, "blocks"]]:
    """The joint log density of each hidden block under each draw. This version is for independent samples."""

    def density(distribution: Distribution, value: Array) -> Array:
        while isinstance(distribution, Independent | MaskedDistribution | ExpandedDistribution):
            distribution = distribution.base_dist
        if distribution.event_shape or np.shape(value) != (len(clip),):
            raise InputError(f"{program.label} cannot predict hidden samples. {SCORABLE}")
        return distribution.log_prob(clip.samples)[hidden_samples(clip)].sum(axis=1)

    return for_each(program, density, draws)


def hidden_samples(clip: Clip) -> Int[np.ndarray, "blocks length"]:
    starts, ends = clip.hidden.T
    length = int(ends[0] - starts[0])
    if np.any(ends - starts != length) or np.any(starts % length) or length > LONGEST_HIDDEN:
        raise InputError("Hidden blocks must be short, equal and aligned to their length. Use hide_blocks.")
    return starts[:, None] + np.arange(length)
