"""What a `CueMixture` predicts of frames that it never saw, and what is identified in it."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ....audio import Clip, InputError
from ....models import BinauralMixture
from ....models.distributions.cue_mixture import CueMixture
from ....models.features.cues import cues_at
from ...core import averaging, hooks
from ...core.identified import centre_draws, places
from ...core.program import Program, Values
from ...core.retention import subset


@hooks.predicted.register
def _(model: BinauralMixture, program: Program, draws: list[Values], marginals: Values) -> hooks.Predicted:
    """The cues of a frame centred on each hidden block. The fit dropped every frame that holds such a block.

    Frames and significant bins are chosen by the default rule, so that models with other settings compare.
    """
    clip, silence = program.data, program.inputs.get("silence")
    if not issubclass(program.family, CueMixture):
        raise InputError(f"{program.label} must observe one CueMixture to be scored on hidden blocks.")
    quiet = None if silence is None else Clip(silence, clip.rate)
    cues, significant = cues_at(clip.revealed(), clip.hidden.mean(axis=1), quiet)
    bins = program.sites[program.names("observed")[0]].shape[1]
    if len(significant) != program.layout.transform.values.shape[1]:
        raise InputError(f"With overlap={model.overlap} the window is not the usual one at this rate. Use 4.")

    def density(mixture: CueMixture, seen: Array) -> Float[Array, "blocks"]:
        return mixture.frame_log_density(seen, cues[:, :bins], significant[:bins])

    table = np.stack(list(averaging.for_each(program, density, draws)))
    top_hz = program.layout.transform.frequencies[bins - 1]
    what = f"the interaural cues of {significant[:bins].sum()} bins below {top_hz:.0f} Hz"
    return hooks.Predicted(table, clip.hidden[:, 0], what)


@hooks.summaries.register
def _(mixture: CueMixture, value: Array, key: Array, rate: int) -> dict[str, hooks.Summary]:
    """Its total variance is the mean scatter of the level cue at each frequency."""
    talkers, layout = mixture.talkers, mixture.layout
    shares = talkers.weight.T[: len(talkers.level_variance)]
    scatter = jnp.sum(shares * talkers.level_variance, axis=0) / shares.sum(axis=0)
    frames = places(value.shape[-1])
    mean, variance = (one[..., frames] for one in mixture.split(value)[:2])
    sources = centre_draws(mean, variance, layout.transform, frames, key)
    return {
        "total_variance": hooks.Summary(
            subset(scatter), hz=subset(layout.transform.frequencies[: len(scatter)])
        ),
        "sources": sources._replace(values=layout.level * sources.values),
    }
