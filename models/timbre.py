"""How the level differences between a note's bands depend on its instrument and its pitch."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float
from numpyro import sample

from ..audio import InputError
from ..audio.errors import finite_number, whole_number
from .distributions.autoregressive import Autoregressive
from .parts.base import Model
from .parts.priors import over

SLOPE_SD = 0.06
_KNOTS = np.arange(20.0, 113.0, 4.0)
_COMMON_SEMITONES = 10.0


class Rows(NamedTuple):
    """Labelled notes. `features` holds the regressors of each weight site, scaled by its prior."""

    features: dict[str, Float[np.ndarray, "rows _"]]
    differences: Float[np.ndarray, "rows steps"]
    observed: Bool[np.ndarray, "rows steps"]


@dataclass(frozen=True, repr=False)
class Timbre(Model):
    """The paper's Gaussian over level differences, with a prior that shares strength across pitch and class.

        d_k ~ N(common_k(pitch) + offset_k[class] + detail_k[class](pitch) + Σ_{j<k} slope_kj d_j,  variance_k)

    d_k is the level of band k + 1 less that of band k. The slopes give the differences a full
    covariance, in a form that lets high notes lack their top bands. Each weight's prior scales with
    the band's own spread, so the posterior has a closed form: the method "exact".

    Args:
        classes: How many instruments there are.
        class_sd: How far instruments differ at all pitches, in units of a note's own scatter.
        detail_sd: How far each departs from that at particular pitches.
        semitones: The range of pitch over which such a departure holds.

    >>> table = [[0, 60, 0.0, -6, -9], [1, 64, 0.0, -20, -5], [1, 90, 0.0, -22, np.nan]]
    >>> from audiobayes.inference import fit
    >>> fit(Timbre(2), table).estimate["offset"].shape
    (2, 2)
    """

    classes: int = 10
    _: KW_ONLY
    class_sd: float = 1.0
    detail_sd: float = 0.7
    semitones: float = 7.0

    name: ClassVar[str] = "timbre"
    methods: ClassVar[tuple[str, ...]] = ("exact", "svi", "nuts", "map", "langevin")

    def __call__(self, clip: Any = None, *, draw: bool = False) -> None:
        """The program. For a note of class c at pitch p, with smooth bumps b(p) and wider ones B(p):

            variance[k] ~ InverseGamma(2, 50 dB²),    each weight of step k ~ N(0, variance[k])
            d_k ~ N(common[k] · B(p) + offset[k, c] + detail[k, c] · b(p) + Σ_{j<k} slope[k, j] d_j,  variance[k])

        The regressors carry the scales `class_sd` and `detail_sd`.

        Args:
            clip: A table with a row a note: its class, its MIDI pitch, and each band's level in dB or NaN.
            draw: Draw the differences from the model, and do not observe them.
        """
        notes = self.analyse(clip)
        steps, (wide, member, narrow) = notes.differences.shape[1], notes.features.values()

        variance = sample("variance", over(dist.InverseGamma(2.0, 50.0), step=steps))
        weight = dist.Normal(0, jnp.sqrt(variance)[:, None])
        common = sample("common", over(weight, step=steps, common_term=wide.shape[1]))
        offset = sample("offset", over(weight, step=steps, offset_term=member.shape[1]))
        detail = sample("detail", over(weight, step=steps, detail_term=narrow.shape[1]))
        slope = sample("slope", over(weight, step=steps, lower_step=steps))

        mean = wide @ common.T + member @ offset.T + narrow @ detail.T
        differences = Autoregressive(mean, SLOPE_SD * jnp.tril(slope, -1), variance, notes.observed)
        sample("differences", differences, obs=None if draw else notes.differences)

    def features(self, classes: np.ndarray, pitch: np.ndarray) -> dict[str, Float[np.ndarray, "rows _"]]:
        def bumps(width: float) -> np.ndarray:
            values = np.exp(-(((np.clip(pitch, _KNOTS[0], _KNOTS[-1])[:, None] - _KNOTS) / width) ** 2) / 2)
            return values / np.linalg.norm(values, axis=1, keepdims=True)

        member = np.eye(self.classes)[classes]
        return {
            "common": np.column_stack([np.full(len(pitch), 3.0), bumps(_COMMON_SEMITONES)]),
            "offset": self.class_sd * member,
            "detail": self.detail_sd
            * (member[:, :, None] * bumps(self.semitones)[:, None]).reshape(len(pitch), -1),
        }

    def analyse(self, table: Any) -> Rows:
        table = self.prepared(table, {})[0]
        observed = np.logical_and.accumulate(np.isfinite(table[:, 2:]), axis=1)[:, 1:]
        differences = np.where(observed, np.diff(table[:, 2:], axis=1), 0)
        return Rows(self.features(table[:, 0].astype(int), table[:, 1]), differences, observed)

    def prepared(self, data: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        try:
            table = np.asarray(data, float)
        except (TypeError, ValueError):
            table = np.empty(0)
        if table.ndim != 2 or table.shape[1] < 4 or not np.isfinite(table[:, :2]).all():
            raise InputError(
                "Timbre needs a table with a row a note: its class, its pitch and its bands' levels. "
                "For recordings, use train_instruments or `audiobayes train instruments`."
            )
        if not np.isin(table[:, 0], np.arange(self.classes)).all():
            raise InputError(f"Classes must be numbered from 0 to {self.classes - 1}.")
        return table, inputs

    def drawn(self, value: np.ndarray, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        table = np.array(inputs["clip"], float)
        table[:, 3:] += table[:, 2:3] + np.cumsum(value, axis=1) - table[:, 3:]  # NaN stays NaN
        return table, {}

    def checked(self) -> dict[str, Any]:
        scales = {
            name: finite_number(name, getattr(self, name), above=0) for name in ("class_sd", "detail_sd")
        }
        return scales | {
            "classes": whole_number("classes", self.classes),
            "semitones": finite_number("semitones", self.semitones, above=1),
        }
