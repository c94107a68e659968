"""The local Gaussian model of a multichannel mixture: Adiloğlu and Vincent, section 2."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import numpyro.distributions as dist
import scipy.fft
from numpyro import deterministic, sample
from pydantic import Field

from ..audio import Clip, InputError, stft
from ..audio.errors import finite_number
from .distributions.spatial_gaussian import SpatialGaussian
from .features.frames import synthesise
from .features.mixing import PAN_RANGE, checked_filters, checked_pan, convolved, panned, stacked_filters
from .features.multichannel import Layout, Mixture, centred_stft
from .features.recording import PRIOR_LEVEL_DB, constant, mixture_clip, prior_size, scorable_mixture
from .parts.base import Model
from .parts.priors import over
from .parts.rooms import spatial_covariances
from .parts.sensors import inferred_noise
from .parts.settings import PAIR, Count, Finite, Flag, Positive, Sources
from .parts.source_variances import improper, low_rank, patches_and_spectra


@dataclass(frozen=True, repr=False)
class LocalGaussian(Model):
    """Each source's STFT coefficient is Gaussian with a variance of its own, and the channels mix them.

        x = A s + noise,    s_j ~ CN(0, v_j),    v_j ~ InverseGamma(shape, scale)          (eqs. 1 to 3)

    The mixing A is given by `pan`, or by the program's argument `filters`, or else is inferred.

    Args:
        sources: How many there are, if neither `pan` nor `filters` tells. Three by default.
        pan: Each source's angle in degrees. Its gains are (cos, sin): 0 is left and 90 is right.
        full_rank: Infer a covariance of the channels for each source and frequency, as a real room
            needs, and not a pan angle. More than two channels always do.
        spatial: The prior of those covariances. "tied": they scatter round those of direct sound, with a delay
            and a level, plus diffuse echoes. "free": each frequency stands alone.
        variances: What sets the scale. "independent": a constant, as in the paper. "neighbours": patches
            that cover nearby bins. "hybrid": patches and recurring spectra. "nmf": the variance is
            exactly of low rank, as in `ISNMF`.
        shape: Larger holds a variance closer to its scale. 3, or 0.5 for independent bins, where zero
            or less gives an improper prior.
        neighbourhood: Bins and frames under a patch.
        components: Recurring spectra for each source.
        window_s: Sine windows at half overlap: 64 ms for panning, and 128 ms otherwise.
        narrowband: Take filters to be products in the STFT, as the paper does, and ignore the error.
        noise_db: The variance of the sensors' noise, in dB above the mixture's at each frequency.
        noise: "fixed" at that, or "inferred" at each frequency, with that as about its least.
        floor_db: The same as `noise_db` for the constant in the scale: −30 for independent bins, or else −70.
        reference_db: A fixed, white level to use in place of the mixture's own spectrum.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> model = LocalGaussian(pan=(15, 45, 75), variances="independent")
    >>> Predictive(model, num_samples=1)(jax.random.key(0), length=800)["y"].shape
    (1, 2, 800)
    """

    sources: Sources | None = None
    _: KW_ONLY
    pan: tuple[float, ...] | None = None
    full_rank: Flag = False
    spatial: Literal["tied", "free"] = "tied"
    variances: Literal["hybrid", "neighbours", "nmf", "independent"] = "hybrid"
    shape: Annotated[Finite, Field(gt=-1)] | None = None
    neighbourhood: Annotated[tuple[Count, Count], PAIR] = (3, 3)
    components: Count = 16
    window_s: Positive | None = None
    narrowband: Flag = False
    noise_db: Finite = -70.0
    noise: Literal["fixed", "inferred"] = "fixed"
    floor_db: Finite | None = None
    reference_db: Finite | None = None

    name: ClassVar[str] = "local-gaussian"
    methods: ClassVar[tuple[str, ...]] = ("vb", "em", "gibbs", "nuts", "svi", "langevin", "chees")
    multichannel: ClassVar[bool] = True
    bulky: ClassVar[tuple[str, ...]] = ("variance", "patches", "atoms", "activations")
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        name: {"variances": "independent", "narrowband": True, "floor_db": -120.0} | settings
        for name, settings in {
            "paper": {"shape": 0.0, "noise_db": -90.0},
            "paper-gibbs": {"shape": -0.13, "noise_db": -35.0},
        }.items()
    }

    def __call__(
        self,
        clip: Any = None,
        *,
        filters: Any = None,
        noise_sd: float | None = None,
        rate: int | None = None,
        length: int | None = None,
        drawn: Any = None,
    ) -> None:
        """The program: the paper's eqs. 1 to 3, with the sources summed out.

            variance v[j, f, n] ~ InverseGamma(shape, scale[j, f, n])
            coefficients x[·, f, n] ~ CN(0, Σ_j v[j, f, n] C[j, f] + noise[f] · I)

        C[j] is a aᵀ for gains a. The paper's scale is a floor alone, and ours adds `patches_and_spectra`.

        Args:
            clip: The mixture. With none, the program draws from its prior, and `y` is the sound.
            filters: `(sources, channels, taps)`, each source's impulse response at the clip's rate.
            noise_sd: The standard deviation of white noise in every channel, if there is some.
            rate, length: The size of a prior draw.
            drawn: With no clip, coefficients that the program drew, to observe.
        """
        data = self.analyse(clip, filters=filters, noise_sd=noise_sd, rate=rate, length=length, drawn=drawn)
        sources, bins, frames = data.size
        each_bin = {"source": sources, "frequency": bins, "frame": frames}

        if (mixing := data.mixing) is None and self.infers_pan(data.channels):
            mixing = panned(sample("pan", over(dist.Uniform(*PAN_RANGE), source=sources)), bins)
        elif mixing is None:
            mixing = spatial_covariances(sources, data.frequencies, data.channels, self.spatial == "tied")

        scale = constant(data.floor)
        if self.variances in ("hybrid", "neighbours"):
            scale += patches_and_spectra(self.neighbourhood, self.spectra, **each_bin)
        if self.variances != "nmf" and self.prior_shape > 0:
            variance = sample("variance", over(dist.InverseGamma(self.prior_shape, scale), **each_bin))
        else:
            variance = self._other_variances(scale, each_bin)

        noise = inferred_noise(data.noise, data.live) if self.noise == "inferred" else constant(data.noise)
        mixture = SpatialGaussian(variance, mixing, noise, data.layout)
        coefficients = sample("coefficients", mixture, obs=data.coefficients)
        if data.coefficients is None:
            deterministic("y", data.layout.level * synthesise(coefficients, data.layout.transform))

    def _other_variances(self, scale: Any, each_bin: dict[str, int]) -> Any:
        """Of exactly low rank, or with a shape at which the inverse-gamma density has no finite mass."""
        if self.variances == "nmf":
            prior = dist.InverseGamma(self.prior_shape, self.floor_power**0.5)
            return low_rank(prior, self.components, **each_bin)
        return improper(self.prior_shape, scale, **each_bin)

    @property
    def spectra(self) -> int:
        """How many recurring spectra each source's scale has."""
        return self.components if self.variances == "hybrid" else 0

    @property
    def prior_shape(self) -> float:
        default = 3.0 if self.variances in ("hybrid", "neighbours") else 0.5
        return default if self.shape is None else self.shape

    @property
    def floor_power(self) -> float:
        default = -30.0 if self.variances == "independent" else -70.0
        return 10 ** ((default if self.floor_db is None else self.floor_db) / 10)

    def infers_pan(self, channels: int) -> bool:
        """Whether unknown mixing is a pan angle, and not a covariance."""
        return channels == 2 and not self.full_rank

    def analyse(
        self,
        clip: Any = None,
        *,
        filters: Any = None,
        noise_sd: Any = None,
        rate: Any = None,
        length: Any = None,
        drawn: Any = None,
    ) -> Mixture:
        """The STFT of the program's clip, and what is known of its mixing and its noise."""
        clip = None if clip is None else mixture_clip(clip, rate, hiding=True)
        if filters is not None:
            filters = checked_filters(filters, None if clip is None else clip.channels)
        channels = clip.channels if clip is not None else 2 if filters is None else filters.shape[1]
        sources = self._count(filters, channels)
        rate, length = prior_size(rate, length) if clip is None else (clip.rate, len(clip))
        seconds = self.window_s or (0.064 if filters is None and self.infers_pan(channels) else 0.128)
        hop = scipy.fft.next_fast_len(max(2, round(seconds * rate / 2)), real=True)
        if clip is None:
            transform = stft(Clip(np.zeros(length), rate), 2 * hop, hop, "sine")
            transform = replace(transform, values=np.stack([transform.values] * channels))
        else:
            transform = centred_stft(clip, 2 * hop, hop, "sine")

        if clip is None or self.reference_db is not None:
            level_db = PRIOR_LEVEL_DB if self.reference_db is None else self.reference_db
            power = np.full((hop + 1, 1), 10 ** (level_db / 10))
        else:
            power = np.mean(np.abs(transform.values) ** 2, axis=(0, 2))[:, None]
        level = float(np.sqrt(power.mean()))
        spectrum = power / level**2 + 1e-9
        noise = spectrum * 10 ** (self.noise_db / 10)
        if noise_sd is not None:
            noise = noise + (finite_number("noise_sd", noise_sd, above=0) / level) ** 2

        known, gain, delay = None, np.ones(sources), np.zeros(sources, int)
        if filters is not None:
            gain = 1 / np.linalg.norm(filters, axis=(1, 2))
            known, delay = convolved(filters * gain[:, None, None], transform.window, self.narrowband)
        elif self.pan is not None:
            known = panned(constant(self.pan), hop + 1)
        floor = spectrum * self.floor_power
        coefficients = drawn if clip is None else transform.values / level
        typical = np.median(np.sum(abs(transform.values) ** 2, axis=0) / spectrum, axis=0)
        live = typical >= 1e-9 * typical.max()
        return Mixture(coefficients, known, noise, floor, Layout(transform, level, gain, delay), live)

    def _count(self, filters: np.ndarray | None, channels: int) -> int:
        if self.pan is not None and channels != 2:
            raise InputError(
                f"Pan angles need two channels, not {channels}. Give filters, or infer the mixing."
            )
        if (filters is not None) + (self.pan is not None) + self.full_rank > 1:
            raise InputError("Give pan angles, or filters, or ask for full rank, but only one of the three.")
        given = self.pan if filters is None else filters
        if given is not None and self.sources not in (None, len(given)):
            raise InputError(f"The mixing is of {len(given)} sources, not {self.sources}. Leave sources out.")
        return (self.sources or 3) if given is None else len(given)

    def prepared(self, data: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        if "drawn" in inputs:
            return data, inputs
        clip, filters = scorable_mixture(data, inputs.pop("rate", None)), inputs.get("filters")
        if isinstance(filters, list | tuple) and filters and all(isinstance(one, Clip) for one in filters):
            inputs["filters"] = stacked_filters(filters, clip)
        return clip, inputs

    def drawn(self, value: np.ndarray, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return None, inputs | {"drawn": value}

    @property
    def many_modes(self) -> bool:
        """Recurring spectra are learned atoms."""
        return self.variances in ("hybrid", "nmf")

    def checked(self) -> dict[str, Any]:
        shape = self.prior_shape
        if self.variances in ("hybrid", "neighbours") and not (shape >= 1 and shape.is_integer()):
            raise InputError(
                f"With {self.variances} variances, shape must be 1, 2, 3 and so on, not {shape:g}."
            )
        if self.variances == "nmf":
            finite_number("shape", shape, above=0.1)
        return {"pan": None if self.pan is None else checked_pan(self.pan)}
