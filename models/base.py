"""What the models of the zoo have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import ArrayLike, Bool, Float

from ..audio import Clip, InputError
from ..audio.errors import finite_number, one_of, whole_number
from .priors import Range, checked_range

MIN_SAMPLES = 32
FLOOR_DB = -100.0  # with no noise at all, a pure tone or digital silence has an infinite density
_PRIOR_RATE = 16000
PRIOR_LEVEL_DB = -26.0  # the usual level of speech


@dataclass(frozen=True, repr=False)
class Model(ABC):
    """An immutable set of settings and priors. Calling it runs its NumPyro program."""

    name: ClassVar[str] = "model"
    """What the command line and saved files call the model."""
    methods: ClassVar[tuple[str, ...]] = ("nuts", "svi", "map")
    """The methods of `fit` that apply; the first is the default."""

    presets: ClassVar[dict[str, dict[str, Any]]] = {}
    """Named sets of settings, for `preset`."""
    bulky: ClassVar[tuple[str, ...]] = ()
    """Sites that grow with the recording, and may be kept as moments and not as draws."""

    @abstractmethod
    def __call__(self, clip: Any = None) -> Any:
        """The program."""

    def __post_init__(self) -> None:
        self.__dict__.update(self.checked())

    @classmethod
    def preset(cls, name: str, **settings: Any) -> Self:
        """The model with a named set of settings, such as "paper", and any others."""
        if not cls.presets:
            raise InputError(f"{cls.__name__} has no presets.")
        one_of("The preset", name, cls.presets)
        return cls(**cls.presets[name] | settings)

    def prepared(self, data: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The arguments of `fit`, checked and in the form that the program and saved files take."""
        return data, inputs

    def drawn(self, value: np.ndarray, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The arguments under which the program observes a value that it drew with these `inputs`."""
        if value.ndim != 1:
            raise InputError(
                f"{self!r} cannot be fitted to its own draws. Calibrate it by nuts, svi, gibbs or a step."
            )
        return Clip(value, prior_size(inputs.pop("rate", None), inputs.pop("length", None))[0]), inputs

    def checked(self) -> dict[str, Any]:
        """Raise an error for a bad setting, and return any that should be stored in a standard form."""
        return {}

    def exchangeable(self) -> dict[str, str]:
        """Each plate whose members can swap labels, with the site that puts them in order."""
        return {}

    def coordinates(self, estimate: dict[str, np.ndarray], clip: Clip) -> dict[str, np.ndarray]:
        """Labels in Hz or seconds for the program's dimensions, given typical values of its sites."""
        return {}

    def cautions(self, estimate: dict[str, np.ndarray], clip: Clip) -> tuple[str, ...]:
        """Warnings about a fit that has landed where the model's approximations fail."""
        return ()

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild the model."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        arguments = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in sorted(fields(self), key=lambda field: field.kw_only is True)
            if (not field.kw_only and field.default is not None) or getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join(arguments)})"

    @property
    def __name__(self) -> str:  # NumPyro and JAX name programs by this
        return self.name


@dataclass(frozen=True, repr=False, kw_only=True)
class MonoModel(Model):
    """A model of one channel, in white noise of unknown level unless it is told otherwise."""

    noise_db: Range = (-60.0, 0.0)
    reference_db: float | None = None

    def prepared(self, data: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return mono_clip(data, inputs.pop("rate", None)), inputs

    def checked(self) -> dict[str, Any]:
        reference = None if self.reference_db is None else finite_number("reference_db", self.reference_db)
        return {"noise_db": checked_range("noise_db", self.noise_db), "reference_db": reference}


def known_noise_variance(noise_sd: Any, length: int) -> Float[np.ndarray, "*time"]:
    """The square of a standard deviation given as one number or one a sample."""
    sd = np.asarray(noise_sd, float)
    if sd.shape not in ((), (length,)):
        raise InputError(f"noise_sd must be one number or {length}, one a sample, not shaped {sd.shape}.")
    if not np.all(np.isfinite(sd) & (sd > 0)):
        raise InputError("noise_sd must be positive and finite. Mark unusable samples as gaps instead.")
    return sd**2


class Waveform(NamedTuple):
    """A mono recording as a program sees it. For prior draws, `samples` is None."""

    samples: Float[ArrayLike, "time"] | None
    mask: Bool[np.ndarray, "time"]
    rate: int
    offset: Any
    level_db: Any


def waveform(clip: Any, rate: int | None, length: int | None, reference_db: float | None) -> Waveform:
    """Read a program's data: a `Clip`, an array with its rate, or nothing.

    With no `reference_db`, offset and level are measured on the observed samples, so that a
    quieter or shifted copy of a recording gives the same posterior, scaled or shifted.
    """
    offset: Any
    level_db: Any
    if clip is None:
        rate, length = prior_size(rate, length)
        mask = np.ones(length, bool)
        return Waveform(None, mask, rate, 0.0, PRIOR_LEVEL_DB if reference_db is None else reference_db)
    if isinstance(clip, jax.core.Tracer) and rate is not None:
        samples, mask = clip, np.ones(len(clip), bool)
        offset, level_db = jnp.mean(clip), 10 * jnp.log10(jnp.var(clip))
    else:
        clip = mono_clip(clip, rate)
        samples, mask, rate = clip.samples * clip.mask, clip.mask, clip.rate
        offset, level_db = measure(clip) if reference_db is None else (0.0, 0.0)
    if length not in (None, len(mask)):
        raise InputError(f"length={length} is for prior draws; this clip has {len(mask)} samples.")
    if reference_db is not None:
        offset, level_db = 0.0, reference_db
    return Waveform(samples, mask, rate, constant(offset), constant(level_db))


def prior_size(rate: int | None, length: int | None) -> tuple[int, int]:
    """The rate and length of a prior draw: by default a second at 16 kHz."""
    rate = whole_number("rate", _PRIOR_RATE if rate is None else rate)
    return rate, whole_number("length", rate if length is None else length)


def sample_array(name: str, prior: Any, shape: Sequence[int], dims: Sequence[str]) -> Any:
    """A site of independent values, with named dimensions."""
    return numpyro.sample(
        name, prior.expand(list(shape)).to_event(len(shape)), infer={"event_dims": list(dims)}
    )


def constant(value: Any) -> Float[jax.Array, "*shape"]:
    """A value that depends on the data. Held as an array, it is not baked into the compiled program."""
    if isinstance(value, jax.core.Tracer):
        return value  # type: ignore[return-value]
    return jnp.asarray(np.asarray(value, float)[None])[0]


def clip_of(data: Any, rate: int | None) -> Clip:
    """A clip as it is, or an array with its rate."""
    if not isinstance(data, Clip):
        if isinstance(data, str) or hasattr(data, "__fspath__"):
            raise InputError(f"Got the path {data}, not audio. Read it first with audiobayes.audio.load.")
        if rate is None:
            raise InputError("An array has no sampling rate. Pass Clip(samples, rate), or add rate=...")
        data = Clip(data, rate)
    elif rate not in (None, data.rate):
        raise InputError(f"rate={rate} contradicts the clip's {data.rate} Hz. Use resample to change it.")
    return data


def mono_clip(data: Any, rate: int | None) -> Clip:
    """The data as a mono clip that is long enough to fit."""
    data = clip_of(data, rate)
    if data.channels != 1:
        raise InputError(f"This model takes one channel, not {data.channels}. Use clip.mono().")
    if (count := int(data.mask.sum())) < MIN_SAMPLES:
        raise InputError(f"The clip has {count} observed samples. At least {MIN_SAMPLES} are needed.")
    return data


def hz_labels(frequency_hz: Float[np.ndarray, "bands"]) -> Float[np.ndarray, "bands"]:
    """The frequencies, rounded as far as leaves them distinct."""
    rounded = (np.round(frequency_hz, digits) for digits in range(1, 10))
    return next((labels for labels in rounded if len(set(labels)) == len(labels)), frequency_hz)


def measure(clip: Clip) -> tuple[float, float]:
    """The mean of the observed samples, and their variance in dB."""
    observed = clip.samples[clip.mask]
    if np.ptp(observed) == 0:
        raise InputError("The recording is silent or constant, so there is nothing to fit. Use another part.")
    return float(observed.mean()), float(10 * np.log10(observed.var()))
