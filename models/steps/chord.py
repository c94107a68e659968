"""The instruments of a chord, with obscured bands as upper bounds: Giannoulis, Klapuri and Plumbley, section 3."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro import plate, sample
from scipy.special import softmax

from ...audio import InputError
from ..distributions.bounded import Bounded
from ..features.notes.hearing import Heard
from ..parts.base import Model
from ..parts.settings import Flag
from ..trained.instruments import Instruments

LOUDNESS_DB = 100.0
"""The prior spread of a note's overall level, so wide that only differences between its bands count."""
SCATTERS = np.array([0.5, 1.0, 2.0, 4.0])
"""Some notes are more typical than others. One of these multiplies a note's covariance, for heavier tails."""
TRAIT_FREEDOM = 4.0


@dataclass(frozen=True, repr=False)
class Chord(Model):
    """Each note is one of some instruments, and other notes obscure some of its bands. `recognize` fits it.

    Args:
        instruments: What `Timbre` predicts for a specimen that it has not met. By default, ten of the orchestra.
        bounded, pitch_prior, corrections: As for `recognize`.
    """

    instruments: Instruments | None = None
    _: KW_ONLY
    bounded: Flag = True
    pitch_prior: Flag = True
    corrections: Flag = True

    name: ClassVar[str] = "chord"

    def __call__(self, clip: Any = None, *, mask: Any = None) -> None:
        """The program. If a pitch does not sound, what is measured there is some stray sound's.

            own_db ~ N(the source's mean at this pitch, scatter · its covariance)
            levels = own_db where a band is clean, and at least own_db elsewhere

        The priors of `sounding` and `clean` come from how far each note's partials stand out, and from where
        the other notes' partials fall.

        Args:
            clip: The measurements of the notes, which `recognize` makes.
            mask: Which bands of each note are clean, if that is known.
        """
        heard: Heard = clip
        mean, covariance = self.moments(heard)
        in_range = dist.Categorical(self.range_prior(heard))
        clean_chance = self.known.clean_chance(heard.cues) if mask is None else 1.0 * mask

        with plate("note", len(heard.pitch)):
            sounding = sample("sounding", dist.Bernoulli(heard.sounding))
            instrument = sample("instrument", in_range)
            stray = sample("stray", in_range)
            source = sounding * instrument + (1 - sounding) * stray

            scatter = sample("scatter", dist.Categorical(np.array([0.35, 0.45, 0.15, 0.05])))
            own_db = sample("own_db", own_levels(mean, covariance, source, scatter))
            clean = sample("clean", dist.Bernoulli(clean_chance).to_event(1))
            sample("levels", Bounded(own_db, clean, heard.present, self.bounded), obs=heard.relative_levels)

            traits = self.known.measured(heard.traits)
            sample(
                "traits", typical_traits(self.known, source, np.isfinite(traits)), obs=np.nan_to_num(traits)
            )

    @property
    def known(self) -> Instruments:
        return Instruments.orchestral() if self.instruments is None else self.instruments

    def range_prior(self, heard: Heard) -> Float[np.ndarray, "notes instruments"]:
        log_range = self.known.log_range[:, heard.pitch.round().astype(int)].T.astype(float)
        return softmax(log_range * self.pitch_prior, axis=1)

    def moments(self, heard: Heard) -> list[np.ndarray]:
        """The mean and the covariance of each note's levels, under each instrument."""
        tables = self.known.moments if self.corrections else self.known.learned_moments
        return [table[heard.pitch.round().astype(int)] for table in tables]

    def checked(self) -> dict[str, Any]:
        if not isinstance(self.instruments, Instruments | None):
            raise InputError("instruments must come from train_instruments or Instruments.load.")
        return {}


def own_levels(
    mean: Float[np.ndarray, "notes instruments bands"],
    covariance: Float[np.ndarray, "notes instruments bands bands"],
    source: Any,
    scatter: Any,
) -> dist.Distribution:
    spread = _picked(SCATTERS[None, :, None, None], scatter) * _picked(covariance, source) + LOUDNESS_DB**2
    return dist.MultivariateNormal(_picked(mean, source), spread)


def typical_traits(instruments: Instruments, source: Any, measured: np.ndarray) -> dist.Distribution:
    centre, scale = (_picked(table[None], source) for table in instruments.traits)
    return dist.StudentT(TRAIT_FREEDOM, centre, scale).mask(measured).to_event(1)


def _picked(table: Float[np.ndarray, "#notes choices *rest"], choice: Any) -> Any:
    """Each note's entry. Unlike indexing, this takes traced choices, and leaves others to NumPy."""
    chosen = choice[:, None] == np.arange(table.shape[1])
    return (chosen.reshape(*chosen.shape, *[1] * (table.ndim - 2)) * table).sum(axis=1)
