"""Instruments' spectra, learned from single notes: Giannoulis, Klapuri and Plumbley."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float
from numpyro import sample
from pydantic import Field

from ..audio import InputError
from .distributions.autoregressive import Autoregressive
from .parts.base import Model
from .parts.priors import over
from .parts.settings import Count, Finite, Positive, Whole

SLOPE_SD = 0.06
_KNOTS = np.arange(20.0, 113.0, 4.0)
_COMMON_SEMITONES, _SPECIMEN_SEMITONES = 10.0, 2.0


class Rows(NamedTuple):
    """Labelled notes. `features` holds the regressors of each weight site, scaled by its prior."""

    features: dict[str, Float[np.ndarray, "rows _"]]
    differences: Float[np.ndarray, "rows steps"]
    observed: Bool[np.ndarray, "rows steps"]


@dataclass(frozen=True, repr=False)
class Timbre(Model):
    """The paper's Gaussian over level differences, with a prior that shares strength across pitch and class.

        d_k ~ N(common_k(pitch) + offset_k(class) + detail_k(class, pitch) + Σ_{j<k} slope_kj d_j,  variance_k)

    d_k is the level of band k + 1 less that of band k. The slopes give the differences a full
    covariance, in a form that lets high notes lack their top bands. Each weight's prior scales with
    the band's own spread, so the posterior has a closed form: the method "exact".

    Each instrument of each collection is a specimen, with its own player and microphone,
    and the mean gains specimen_k(class, collection, pitch). A class is then only as well known as its few
    specimens allow, however many notes they have, and a new specimen is expected to differ as they do.

    Args:
        classes: How many instruments there are.
        class_sd: How far instruments differ at all pitches, in units of a note's own scatter.
        detail_sd: How far each departs from that at particular pitches.
        semitones: The range of pitch over which such a departure holds.
        collections: How many collections the table numbers. By default it numbers none, and all notes are of one.
            Zero leaves out the level for specimens.
        specimen_sd, specimen_detail_sd: How far a specimen departs from its class at all pitches,
            and over a few semitones.

    >>> table = [[0, 60, 0.0, -6, -9], [1, 64, 0.0, -20, -5], [1, 90, 0.0, -22, np.nan]]
    >>> from audiobayes.inference import fit
    >>> fit(Timbre(2), table).estimate["offset"].shape
    (2, 2)
    """

    classes: Count = 10
    _: KW_ONLY
    class_sd: Positive = 0.1
    detail_sd: Positive = 1.75
    semitones: Annotated[Finite, Field(gt=1)] = 7.0
    collections: Whole | None = None
    specimen_sd: Positive = 0.6
    specimen_detail_sd: Positive = 1.5

    name: ClassVar[str] = "timbre"
    methods: ClassVar[tuple[str, ...]] = ("exact", "svi", "nuts", "map", "langevin", "chees")
    presets: ClassVar[dict[str, dict[str, Any]]] = {"specimens": {"collections": 1}}

    def __call__(self, clip: Any = None, *, draw: bool = False) -> None:
        """The program. For a note of class c at pitch p, with smooth bumps b(p) and wider ones B(p):

            variance[k] ~ InverseGamma(2, 50 dB²),    each weight of step k ~ N(0, variance[k])
            d_k ~ N(common[k] · B(p) + offset[k, c] + detail[k, c] · b(p) + Σ_{j<k} slope[k, j] d_j,  variance[k])

        The regressors carry the scales `class_sd` and `detail_sd`. A specimen's term is made like
        `offset` and `detail` together, with narrower bumps.

        Args:
            clip: A table with a row a note: its class, its MIDI pitch, and each band's level in dB or NaN.
                With `collections`, the number of the note's collection comes after its pitch.
            draw: Draw the differences from the model, and do not observe them.
        """
        notes = self.analyse(clip)
        steps, (wide, member, narrow, *own) = notes.differences.shape[1], notes.features.values()

        variance = sample("variance", over(dist.InverseGamma(2.0, 50.0), step=steps))
        weight = dist.Normal(0, jnp.sqrt(variance)[:, None])
        common = sample("common", over(weight, step=steps, common_term=wide.shape[1]))
        offset = sample("offset", over(weight, step=steps, offset_term=member.shape[1]))
        detail = sample("detail", over(weight, step=steps, detail_term=narrow.shape[1]))
        slope = sample("slope", over(weight, step=steps, lower_step=steps))

        mean = wide @ common.T + member @ offset.T + narrow @ detail.T
        if self.collections != 0:
            mean += own[0] @ sample("specimen", over(weight, step=steps, specimen_term=own[0].shape[1])).T
        differences = Autoregressive(mean, SLOPE_SD * jnp.tril(slope, -1), variance, notes.observed)
        sample("differences", differences, obs=None if draw else notes.differences)

    def features(
        self, classes: np.ndarray, pitch: np.ndarray, collection: np.ndarray | None = None
    ) -> dict[str, Float[np.ndarray, "rows _"]]:
        """The regressors of each weight site. Without a `collection`, those that all specimens share."""

        def bumps(width: float) -> np.ndarray:
            values = np.exp(-(((np.clip(pitch, _KNOTS[0], _KNOTS[-1])[:, None] - _KNOTS) / width) ** 2) / 2)
            return values / np.linalg.norm(values, axis=1, keepdims=True)

        member = np.eye(self.classes)[classes]
        shared = {
            "common": np.column_stack([np.full(len(pitch), 3.0), bumps(_COMMON_SEMITONES)]),
            "offset": self.class_sd * member,
            "detail": self.detail_sd
            * (member[:, :, None] * bumps(self.semitones)[:, None]).reshape(len(pitch), -1),
        }
        if collection is None:
            return shared
        count = self.collections or 1
        specimen = np.eye(self.classes * count)[classes * count + collection]
        curve = np.column_stack(
            [np.full(len(pitch), self.specimen_sd), self.specimen_detail_sd * bumps(_SPECIMEN_SEMITONES)]
        )
        return shared | {"specimen": (specimen[:, :, None] * curve[:, None]).reshape(len(pitch), -1)}

    @property
    def new_specimen(self) -> float:
        """The variance that a specimen outside the table adds, in units of a note's own."""
        return self.specimen_sd**2 + self.specimen_detail_sd**2 if self.collections != 0 else 0.0

    @property
    def _labels(self) -> int:
        return 3 if self.collections else 2

    def analyse(self, clip: Any) -> Rows:
        table = self.prepared(clip, {})[0]
        levels = table[:, self._labels :]
        collection = table[:, 2].astype(int) if self.collections else np.zeros(len(table), int)
        observed = np.logical_and.accumulate(np.isfinite(levels), axis=1)[:, 1:]
        differences = np.where(observed, np.diff(levels, axis=1), 0)
        features = self.features(
            table[:, 0].astype(int), table[:, 1], None if self.collections == 0 else collection
        )
        return Rows(features, differences, observed)

    def prepared(self, data: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        try:
            table = np.asarray(data, float)
        except (TypeError, ValueError):
            table = np.empty(0)
        if (
            table.ndim != 2
            or table.shape[1] < self._labels + 2
            or not np.isfinite(table[:, : self._labels]).all()
        ):
            raise InputError(
                "Timbre needs a table with a row a note: its class, its pitch and its bands' levels. "
                "For recordings, use train_instruments or `audiobayes train instruments`."
            )
        if not np.isin(table[:, 0], np.arange(self.classes)).all():
            raise InputError(f"Classes must be numbered from 0 to {self.classes - 1}.")
        if self.collections and not np.isin(table[:, 2], np.arange(self.collections)).all():
            raise InputError(
                f"The third column must number the collections from 0 to {self.collections - 1}."
            )
        return table, inputs

    def drawn(self, value: np.ndarray, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        table = np.array(inputs["clip"], float)
        levels = table[:, self._labels :]
        levels[:, 1:] += levels[:, :1] + np.cumsum(value, axis=1) - levels[:, 1:]  # NaN stays NaN
        return table, {}
