"""What the models of the zoo have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from ...audio import Clip, InputError
from ...audio.errors import one_of
from ..features.recording import mono_clip, prior_size
from .settings import Finite, Range, validated


@dataclass(frozen=True, repr=False)
class Model(ABC):
    """An immutable set of settings and priors. Calling it runs its NumPyro program."""

    name: ClassVar[str] = "model"
    """What the command line and saved files call the model."""
    methods: ClassVar[tuple[str, ...]] = ("nuts", "svi", "map", "langevin", "chees")
    """The methods of `fit` that apply; the first that can fit the program is the default."""

    presets: ClassVar[dict[str, dict[str, Any]]] = {}
    """Named sets of settings, for `preset`."""
    bulky: ClassVar[tuple[str, ...]] = ()
    """Sites that grow with the recording, and may be kept as moments and not as draws."""
    held: ClassVar[tuple[str, ...]] = ()
    """Discrete sites that the model's start places, and that methods which need gradients then hold still."""
    trained: ClassVar[dict[str, Any]] = {}
    """Settings that hold trained parameters, with their classes. A saved posterior gives each a group."""
    multichannel: ClassVar[bool] = False
    """Whether the model needs a recording's channels, which the command line otherwise averages."""

    @abstractmethod
    def __call__(self, clip: Any = None) -> Any:
        """The program."""

    def __post_init__(self) -> None:
        self.__dict__.update(validated(self))
        self.__dict__.update(self.checked())

    @classmethod
    def preset(cls, name: str, **settings: Any) -> Self:
        """The model with a named set of settings, such as "paper", and any others."""
        if not cls.presets:
            raise InputError(f"{cls.__name__} has no presets.")
        one_of("The preset", name, cls.presets)
        return cls(**cls.presets[name] | settings)

    @property
    def many_modes(self) -> bool:
        """Whether many modes fit about equally well, as with learned atoms. `fit` then pools independent runs."""
        return False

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
        """Raise an error for settings that conflict, and return any that follow from the others.

        A setting that is annotated with a `Literal`, or with pydantic's constraints, has been validated already.
        """
        return {}

    def first_guess(self, clip: Any) -> dict[str, Any]:
        """Values of any sites, at which a search begins. The others begin near their priors' medians."""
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


class MonoModel(Model):
    """A model of one channel. Its program gets a mono `Clip`, even if `fit` is given an array and a `rate`."""

    def prepared(self, data: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return mono_clip(data, inputs.pop("rate", None)), inputs


@dataclass(frozen=True, repr=False, kw_only=True)
class NoisyModel(MonoModel):
    """In white noise of unknown level, unless it is told otherwise."""

    noise_db: Range = (-60.0, 0.0)
    reference_db: Finite | None = None
