"""The latently constrained mixture of interaural cues: Deleforge and Horaud, section 3."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Bool, Float

from ..audio import Clip, InputError
from ..audio.errors import finite_number, one_of, whole_number
from ..audio.sofa import checked_directions, nearest, unit_vectors
from .distributions.cue_mixture import CueMixture, Talkers
from .features.cues import Cues, binaural_stft, interaural_cues
from .features.multichannel import Layout
from .features.recording import mixture_clip, prior_size
from .parts.base import Model, sample_array
from .trained.spic import SpicMap, on_grid

PRIOR_SHAPE = 3.0
"""Of the priors on the cues' spread at each frequency: they are worth six bins."""
WEIGHT_PRIOR = 2.0
_FEWEST_BINS = 20
_TIGHT = 0.2  # a map's variances are mostly those of weak bins, which are not significant


@dataclass(frozen=True, eq=False)
class Ears:
    """A recording and the map, at the frequencies that both have. For prior draws, `cues` is None.

    Attributes:
        table: The map's level, phase and their variances.
        typical: The variances of level and phase that the priors centre on.
    """

    cues: Float[np.ndarray, "2 frequency frames"] | None
    significant: Bool[np.ndarray, "frequency frames"]
    clearance: Float[np.ndarray, "frequency frames"]
    table: Float[np.ndarray, "4 positions frequency"]
    typical: Float[np.ndarray, "2 frequency"]
    position_prior: Float[np.ndarray, "sources positions"]
    layout: Layout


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

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(BinauralMixture(2), num_samples=1)(jax.random.key(0), length=800)["cues"].shape
    (1, 2, 513, 7)
    """

    sources: int = 2
    _: KW_ONLY
    map: SpicMap | None = None
    directions: tuple[tuple[float, float], ...] | None = None
    likelihood: str = "robust"
    threshold_db: float = 10.0
    level_sd_db: float = 0.5
    phase_sd: float = 0.06
    behind: float = 0.25
    overlap: int = 4

    name: ClassVar[str] = "binaural"
    multichannel: ClassVar[bool] = True
    trained: ClassVar[dict[str, Any]] = {"map": SpicMap}
    bulky: ClassVar[tuple[str, ...]] = ("weight", "level_variance", "phase_precision")
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "paper": {"likelihood": "paper", "overlap": 8, "behind": 1.0}
    }
    methods: ClassVar[tuple[str, ...]] = ("gibbs", "em", "nuts", "svi")

    def __call__(
        self, clip: Any = None, *, silence: Any = None, rate: int | None = None, length: int | None = None
    ) -> None:
        """The program.

        Args:
            clip: The left and right ears. With none, the program draws cues from its prior.
            silence: Samples of the room's noise at the clip's rate, to judge significance by.
        """
        scene = self.scene(clip, silence=silence, rate=rate, length=length)
        size, dims = (self.sources, len(scene.significant)), ("source", "frequency")
        parts = self.sources + (self.likelihood == "robust")

        position = sample_array("position", dist.Categorical(scene.position_prior), size[:1], dims[:1])
        weight = numpyro.sample(
            "weight",
            dist.Dirichlet(np.full((size[1], parts), WEIGHT_PRIOR)).to_event(1),
            infer={"event_dims": ["frequency", "part"]},
        )
        scale = PRIOR_SHAPE * scene.typical
        level_variance = sample_array("level_variance", dist.InverseGamma(PRIOR_SHAPE, scale[0]), size, dims)
        phase_precision = sample_array("phase_precision", dist.Gamma(PRIOR_SHAPE, scale[1]), size, dims)

        level, phase = jnp.asarray(scene.table[:2])[:, position]  # the latent constraint
        talkers = Talkers(weight, level, phase, level_variance, phase_precision)
        numpyro.sample(
            "cues",
            CueMixture(talkers, scene.significant, scene.layout),  # type: ignore[arg-type]
            obs=scene.cues,
            infer={"event_dims": ["cue", "frequency", "frame"]},
        )

    @property
    def spic(self) -> SpicMap:
        return SpicMap.kemar() if self.map is None else self.map

    def scene(self, clip: Any = None, *, silence: Any = None, rate: Any = None, length: Any = None) -> Ears:
        """Analyse the program's arguments."""
        if clip is not None:
            quiet = None if silence is None else np.atleast_2d(np.asarray(silence, float))
            return _scene(
                self, mixture_clip(clip, rate), None if quiet is None else (quiet.tobytes(), len(quiet))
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
            Layout(transform, level, none + 1.0, none, 1.0),
        )

    def prepared(self, data: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        clip = mixture_clip(data, inputs.pop("rate", None))
        if isinstance(silence := inputs.get("silence"), Clip):
            if silence.rate != clip.rate:
                raise InputError(
                    f"The silence is at {silence.rate} Hz and the recording at {clip.rate} Hz. Match them."
                )
            inputs["silence"] = silence.samples
        return clip, inputs

    def checked(self) -> dict[str, Any]:
        one_of("likelihood", self.likelihood, ("robust", "paper"))
        if not isinstance(self.map, SpicMap | None):
            raise InputError("map must be a SpicMap, such as SpicMap.load(path) of a SOFA file.")
        if whole_number("sources", self.sources) > len(self.spic.directions):
            raise InputError(
                f"The map has {len(self.spic.directions)} directions, too few for {self.sources} sources."
            )
        positive = {
            name: finite_number(name, getattr(self, name), above=0)
            for name in ("level_sd_db", "phase_sd", "behind")
        }
        known = (
            None
            if self.directions is None
            else tuple(map(tuple, checked_directions(self.directions).tolist()))
        )
        if known is not None and len(known) != self.sources:
            raise InputError(f"{len(known)} directions were given for {self.sources} sources. Match them.")
        return positive | {
            "directions": known,
            "sources": int(self.sources),
            "threshold_db": finite_number("threshold_db", self.threshold_db),
            "overlap": whole_number("overlap", self.overlap, least=2),
        }


@lru_cache(maxsize=2)  # a program runs several times on one clip
def _scene(model: BinauralMixture, clip: Clip, silence: tuple[bytes, int] | None) -> Ears:
    quiet = None if silence is None else Clip(np.frombuffer(silence[0]).reshape(silence[1], -1), clip.rate)
    return model._beside_map(interaural_cues(clip, quiet, model.threshold_db, model.overlap))
