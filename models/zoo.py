"""The built-in models by name, for saved files and the command line."""

from dataclasses import fields
from typing import Any

from ..audio.errors import one_of
from .base import Model
from .binaural import BinauralMixture
from .deformation import Deformation
from .gtf import GTF
from .gtf_tnmf import GTFTNMF
from .is_nmf import ISNMF
from .is_tnmf import ISTNMF
from .local_gaussian import LocalGaussian
from .local_gtf import LocalGTF
from .timbre import Timbre

ZOO: dict[str, type[Model]] = {
    model.name: model
    for model in (GTF, ISNMF, ISTNMF, GTFTNMF, LocalGTF, LocalGaussian, BinauralMixture, Deformation, Timbre)
}


def build(name: str, settings: dict[str, Any]) -> Model:
    """The model of this name with these settings."""
    one_of("The model", name, ZOO)
    settings = dict(settings)
    preset = settings.pop("preset", None)
    for setting in settings:
        one_of(f"A setting of {name}", setting, [field.name for field in fields(ZOO[name])])
    return ZOO[name](**settings) if preset is None else ZOO[name].preset(preset, **settings)


def describe(model: Any) -> dict[str, Any] | None:
    """What `build` needs, or None for a model from outside the zoo, a subclass included."""
    return {"name": model.name, "settings": model.settings()} if type(model) in ZOO.values() else None
