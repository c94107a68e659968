"""The latently constrained mixture of interaural cues: Deleforge and Horaud, section 3."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample
from pydantic import Field

from ..audio import Clip, InputError
from ..audio.sofa import checked_directions, nearest, unit_vectors
from .distributions.cue_mixture import CueMixture, SummedCueMixture, Talkers
from .features.cues import Cues, Ears, binaural_stft, interaural_cues
from .features.multichannel import Layout
from .features.recording import mixture_clip, prior_size, scorable_mixture
from .parts.base import Model
from .parts.priors import over
from .parts.settings import Count, Finite, Flag, Positive, Sources
from .trained.spic import SpicMap, on_grid

_FEWEST_BINS, _MOST_COMBINATIONS = 20, 2000
_TIGHT = 0.2  # a map's variances are mostly those of weak bins, which are not significant


@dataclass(frozen=True, repr=False)
class BinauralMixture(Model):
    """Each significant bin belongs to one source, and its cues scatter about the map's for that source's position.

    Args:
        sources: How many there are.
        map: Directions and their cues. By default the bundled KEMAR head's.
        directions: Each source's (azimuth, elevation) in degrees, if known.
        likelihood: "robust" has outliers, and loose as well as tight scatter. "paper" has neither, and
            makes "em" the paper's algorithm.
        threshold_db: A significant bin is this far above the noise.
        level_sd_db, phase_sd: The prior scatter of tight cues, on top of the map's own.
        behind: The prior odds of a direction behind the head against one in front.
        overlap: Hops in a window of 64 ms.
        sum_out: Sum over every combination of directions, up to 2,000, so that no discrete site is left
            and NumPyro's own NUTS and SVI apply. Choose a few directions with `SpicMap.select`.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(BinauralMixture(2), num_samples=1)(jax.random.key(0), length=800)["cues"].shape
    (1, 2, 513, 7)
    """

    sources: Sources = 2
    _: KW_ONLY
    map: SpicMap | None = None
    directions: tuple[tuple[float, float], ...] | None = None
    likelihood: Literal["robust", "paper"] = "robust"
    threshold_db: Finite = 10.0
    level_sd_db: Positive = 0.5
    phase_sd: Positive = 0.06
    behind: Positive = 0.25
    overlap: Annotated[Count, Field(ge=2)] = 4
    sum_out: Flag = False

    name: ClassVar[str] = "binaural"
    multichannel: ClassVar[bool] = True
    trained: ClassVar[dict[str, Any]] = {"map": SpicMap}
    bulky: ClassVar[tuple[str, ...]] = ("weight", "level_variance", "phase_precision")
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "paper": {"likelihood": "paper", "overlap": 8, "behind": 1.0}
    }
    methods: ClassVar[tuple[str, ...]] = ("gibbs", "em", "nuts", "svi", "langevin", "chees")
    held: ClassVar[tuple[str, ...]] = ("position",)

    def __call__(
        self, clip: Any = None, *, silence: Any = None, rate: int | None = None, length: int | None = None
    ) -> None:
        """The program: the paper's eqs. 4 to 6, with each bin's source k summed out.

            position[k] ~ Categorical(the map's directions),    k ~ Categorical(weight[f])
            level cue ~ N(the map's level at position[k], level_variance[k, f])
            phase cue ~ vonMises(the map's phase at position[k], phase_precision[k, f])

        Args:
            clip: The left and right ears. With none, the program draws cues from its prior.
            silence: Samples of the room's noise at the clip's rate, to judge significance by.
        """
        ears = self.analyse(clip, silence=silence, rate=rate, length=length)
        size = {"source": self.sources, "frequency": len(ears.significant)}
        parts = self.sources + (self.likelihood == "robust")  # one more for outliers

        if self.directions is not None:
            with plate("source", self.sources):
                position = deterministic("position", ears.position_prior.argmax(axis=1))
        elif not self.sum_out:
            position = sample("position", over(dist.Categorical(ears.position_prior), source=self.sources))

        even = dist.Dirichlet(np.full(parts, 2.0))
        weight = sample("weight", over(even, frequency=size["frequency"], part=parts))
        # These two priors centre on the map's own scatter, and are worth six bins.
        level_variance = sample("level_variance", over(dist.InverseGamma(3.0, 3 * ears.typical[0]), **size))
        phase_precision = sample("phase_precision", over(dist.Gamma(3.0, 3 * ears.typical[1]), **size))
        talkers = Talkers(weight, ears.table[0], ears.table[1], level_variance, phase_precision)

        if self.sum_out:
            anywhere = SummedCueMixture(talkers, ears.position_prior, ears.significant, ears.layout)
            cues = sample("cues", anywhere, obs=ears.cues)
            with plate("source", self.sources, dim=-2), plate("direction", ears.table.shape[1]):
                deterministic("position_probability", anywhere.probabilities(cues))
        else:  # the latent constraint: a source's cues are the map's at its position
            sample("cues", CueMixture(talkers.at(position), ears.significant, ears.layout), obs=ears.cues)

    @property
    def spic(self) -> SpicMap:
        return SpicMap.kemar() if self.map is None else self.map

    def analyse(self, clip: Any = None, *, silence: Any = None, rate: Any = None, length: Any = None) -> Ears:
        """The cues of the program's clip, beside the map's."""
        if clip is not None:
            quiet = None if silence is None else np.atleast_2d(np.asarray(silence, float))
            return _scene(
                self,
                mixture_clip(clip, rate, hiding=True),
                None if quiet is None else (quiet.tobytes(), len(quiet)),
            )
        rate, length = prior_size(rate, length)
        transform = binaural_stft(Clip(np.eye(2, max(32, length)), rate), self.overlap)
        flat = np.ones(transform.values.shape[1:])
        return replace(self._beside_map(Cues(flat, flat, flat > 0, flat, transform)), cues=None)

    def _beside_map(self, found: Cues) -> Ears:
        transform = found.transform
        bins = int(np.sum(transform.frequencies <= self.spic.top_hz))
        if (count := found.significant[:bins].sum()) < _FEWEST_BINS:
            raise InputError(
                f"Only {count} bins stand {self.threshold_db:g} dB above the noise in both ears. If the sound is "
                "steady, give a recording of the room's silence; otherwise use a longer or clearer part."
            )
        table = on_grid(self.spic, transform.frequencies[1], bins)
        typical = np.median(table[2:, :: -(-table.shape[1] // 200)], axis=1) * _TIGHT
        typical = typical.astype(float) + np.square([[self.level_sd_db], [self.phase_sd]])
        prior = np.tile(
            np.where(unit_vectors(self.spic.directions)[:, 0] < -1e-6, self.behind, 1.0), (self.sources, 1)
        )
        if self.directions is not None:
            prior = 1.0 * (
                nearest(self.spic.directions, self.directions)[:, None] == np.arange(prior.shape[1])
            )
        level, none = float(np.sqrt(np.mean(np.abs(transform.values) ** 2))), np.zeros(self.sources, int)
        return Ears(
            np.stack([found.level[:bins], found.phase[:bins]]),
            found.significant[:bins],
            found.clearance[:bins],
            table,
            typical,
            prior / prior.sum(axis=1, keepdims=True),
            Layout(transform, level, none + 1.0, none),
        )

    def prepared(self, data: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        clip = scorable_mixture(data, inputs.pop("rate", None))
        if isinstance(silence := inputs.get("silence"), Clip):
            if silence.rate != clip.rate:
                raise InputError(
                    f"The silence is at {silence.rate} Hz and the recording at {clip.rate} Hz. Match them."
                )
            inputs["silence"] = silence.samples
        return clip, inputs

    def checked(self) -> dict[str, Any]:
        if not isinstance(self.map, SpicMap | None):
            raise InputError("map must be a SpicMap, such as SpicMap.load(path) of a SOFA file.")
        if self.sources > len(self.spic.directions):
            raise InputError(
                f"The map has {len(self.spic.directions)} directions, too few for {self.sources} sources."
            )
        known = (
            None
            if self.directions is None
            else tuple(map(tuple, checked_directions(self.directions).tolist()))
        )
        if known is not None and len(known) != self.sources:
            raise InputError(f"{len(known)} directions were given for {self.sources} sources. Match them.")
        if self.sum_out and known is None and len(self.spic.directions) ** self.sources > _MOST_COMBINATIONS:
            raise InputError(
                f"{len(self.spic.directions)} directions for each of {self.sources} sources make over "
                f"{_MOST_COMBINATIONS} combinations to sum out. Keep fewer, with map=SpicMap.select(...)."
            )
        return {"sum_out": self.sum_out and known is None, "directions": known}


@lru_cache(maxsize=2)  # a program runs several times on one clip
def _scene(model: BinauralMixture, clip: Clip, silence: tuple[bytes, int] | None) -> Ears:
    quiet = None if silence is None else Clip(np.frombuffer(silence[0]).reshape(silence[1], -1), clip.rate)
    return model._beside_map(interaural_cues(clip, quiet, model.threshold_db, model.overlap))
