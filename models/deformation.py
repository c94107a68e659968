"""Deformable spectrograms: Reyes-Gomez, Jojic and Ellis."""

from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pydantic
from jaxtyping import Bool, Float
from numpyro import factor, sample

from ..audio import Clip, InputError
from ..audio.mel import cosines
from .distributions.field import Field
from .features.envelope import through_peaks
from .features.log_spectrogram import log_spectrogram
from .features.recording import mono_clip
from .parts import templates
from .parts.base import Model
from .parts.priors import over
from .parts.settings import PAIR, Count, Flag, NonNegative, Positive, Whole

FORMANTS = Field(reach=4, fractions=(0.0,), patch=21, stiffness=(0.3, 1.5), weight=0.1)
_BINS_A_COSINE = 8
_MOST_BINS = 4_000_000  # two minutes; messages take about 400 bytes a bin
_Fraction = Annotated[NonNegative, pydantic.Field(lt=1)]
_AS_A_SET = pydantic.BeforeValidator(lambda given: np.unique(given).tolist())  # one number will do too


class Picture(NamedTuple):
    """A spectrogram in dB, and for two layers the first guess at its formants."""

    level: Float[np.ndarray, "frequency frames"]
    observed: Bool[np.ndarray, "frequency frames"]
    envelope: Float[np.ndarray, "frequency frames"] | None

    @property
    def cosines(self) -> Float[np.ndarray, "frequency cosines"]:
        return cosines(-(-len(self.level) // _BINS_A_COSINE), len(self.level)).T


@dataclass(frozen=True, repr=False)
class Deformation(Model):
    """Each frame of a log spectrogram is its predecessor, shifted a little in each patch.

    The density is a Markov random field with no known normaliser, so there are no prior draws.

    Args:
        layers: 1, or 2 for harmonics plus formants, each with a field of its own (section 4).
        initial_states: Learned templates that a frame may match in place of tracking (section 6).
        reach: The harmonics' largest shift, in bins of 15.6 Hz a frame.
        fractions: The shifts between whole bins.
        patch: Bins in a patch.
        stiffness: How strongly neighbours in time, and in frequency, prefer the same shift.
        weight: The power of each patch's likelihood, since patches overlap.
        centred: Ignore a change of level within a patch.

    >>> from audiobayes.audio import example
    >>> from audiobayes.inference import fit
    >>> fit(Deformation(), example("speech").cut(0.4, 0.6), "bp").marginals["harmonic_kernel"].shape
    (513, 12, 17)
    """

    layers: Annotated[Count, pydantic.Field(le=2)] = 1
    _: KW_ONLY
    initial_states: Whole = 0
    reach: Count = 4
    fractions: Annotated[tuple[_Fraction, ...], pydantic.Field(min_length=1), _AS_A_SET] = (0.0, 0.5)
    patch: Count = 5
    stiffness: Annotated[tuple[Positive, Positive], PAIR] = (0.3, 4.0)
    weight: Positive = 0.25
    centred: Flag = True

    name: ClassVar[str] = "deformation"
    methods: ClassVar[tuple[str, ...]] = ("bp",)
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "paper": {"reach": 2, "fractions": (0, 0.25, 0.75), "weight": 1.0, "centred": False}
    }

    def __call__(self, clip: Any = None) -> None:
        """The program: a random field over the kernel T[f, t] of each bin (the paper's eqs. 1 to 5).

            p ∝ Π_neighbours potential(T, T′) · Π_patches N(X[patch, t]; T X[·, t − 1], variance[f])^weight

        With two layers the spectrogram is harmonics plus formants, and each is an X with a field of its own.

        Args:
            clip: A `Clip`, or a spectrogram in dB, `(frequency, frames)`, with NaN where it is missing.
        """
        picture = self.analyse(clip)
        (bins, frames), harmonics = picture.level.shape, picture.level
        usable, spread = self.field.usable(picture.observed), dist.Uniform(1.0, 400.0)  # dB²

        if self.layers == 2:
            # The split is not identified, so the formants may add only a little to a first guess.
            cosines = picture.cosines
            offsets = sample(
                "formant_offsets", over(dist.Normal(0, 1.5), cosine=len(cosines.T), frame=frames)
            )
            formants = picture.envelope + cosines @ offsets
            kernel = sample("formant_kernel", over(FORMANTS.any_kernel, frequency=bins, step=frames - 1))
            variance = sample("formant_variance", over(spread, frequency=bins))
            factor("formant_smoothness", FORMANTS.smoothness(kernel))
            factor(
                "formant_evidence",
                FORMANTS.evidence(formants, kernel, variance, FORMANTS.usable(picture.observed)),
            )
            harmonics = harmonics - formants  # eq. 5, with its noise left in this layer

        if self.initial_states:
            usable &= templates.tracked(self.field, harmonics, usable, self.initial_states, spread)

        kernel = sample("harmonic_kernel", over(self.field.any_kernel, frequency=bins, step=frames - 1))
        variance = sample("harmonic_variance", over(spread, frequency=bins))
        factor("harmonic_smoothness", self.field.smoothness(kernel))
        factor("harmonic_evidence", self.field.evidence(harmonics, kernel, variance, usable))

    @property
    def field(self) -> Field:
        """Of the harmonics, or of the only layer."""
        return Field(self.reach, self.fractions, self.patch, self.stiffness, self.weight, self.centred)

    def analyse(self, clip: Any) -> Picture:
        """The spectrogram of the program's argument."""
        if isinstance(clip, Clip):
            level, observed, *_ = log_spectrogram(mono_clip(clip, None))
        elif np.ndim(clip) == 2 and min(np.shape(clip)) > 1 and np.asarray(clip).dtype.kind in "fiu":
            level, observed = np.asarray(clip, float), np.isfinite(clip)
        else:
            raise InputError("This model needs a Clip, or a spectrogram in dB shaped (frequency, frames).")
        if not observed.any():
            raise InputError("No bin of the spectrogram was observed. Mark less of it as missing.")
        if level.size > _MOST_BINS:
            raise InputError(
                "The recording is too long to fit as a whole. Use decompose, which works in pieces."
            )
        if self.layers == 1:
            return Picture(np.where(observed, level, 0), observed, None)
        if np.any(observed != observed[0]) or len(level) < 32:
            raise InputError(
                "Two layers need 32 frequencies or more, and no missing bin in a frame that has others. "
                "decompose fills holes first."
            )
        if not observed.all():  # the first guess runs straight across missing frames
            seen = np.flatnonzero(observed[0])
            level = np.stack([np.interp(np.arange(len(row)), seen, row[seen]) for row in level])
        return Picture(level, observed, _envelope(level.tobytes(), len(level)))

    def coordinates(self, estimate: dict[str, np.ndarray], clip: Clip) -> dict[str, np.ndarray]:
        found = log_spectrogram(clip)
        return {"frequency": found.frequencies, "frame": found.times, "step": found.times[1:]}

    def checked(self) -> dict[str, Any]:
        if self.patch % 2 == 0 or (self.centred and self.patch == 1):
            raise InputError(f"patch must be odd, and at least 3 if it is centred, not {self.patch}.")
        return {}


@lru_cache(maxsize=1)  # a program runs several times on one spectrogram
def _envelope(level: bytes, bins: int) -> Float[np.ndarray, "frequency frames"]:
    return through_peaks(np.frombuffer(level).reshape(bins, -1))
