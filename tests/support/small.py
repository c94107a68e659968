"""Tiny problems for every model of the zoo. A new model needs no line here."""

import contextlib

import numpy as np
from audiobayes.audio import Clip, InputError
from audiobayes.inference.core.program import Program
from audiobayes.models import build

_noise = np.random.default_rng(0).normal(size=(2, 96))


MONO, STEREO = (
    Clip(np.sin(np.arange(96.0)) + 0.3 * _noise[0], 500),
    Clip(_noise[0] + [[0.3], [0.6]] * _noise, 500),
)


TABLE = np.column_stack([np.arange(8) % 2, 60 + np.arange(8), 5 * _noise[0, :24].reshape(8, 3)])
_SMALLER = {
    "gtf": ({"bands": 1}, MONO),
    "is-nmf": ({"components": 1}, MONO),
    "is-tnmf": ({"components": 1}, MONO),
    "gtf-tnmf": ({"bands": 1, "components": 1}, MONO),
    "local-gtf": ({"partials": 1}, Clip(MONO.samples[:48], 8000)),
    "local-gaussian": ({"pan": (10, 45, 80), "variances": "independent"}, STEREO),
    "binaural": ({"threshold_db": -10.0}, STEREO),
    "ar": ({"order": 2}, MONO),
    "gamma-process-nmf": ({"components": 2}, MONO),
    "gamma-chain-nmf": ({"components": 1}, MONO),
    "matern-gtf": ({"bands": 1}, MONO),
    "timbre": ({"classes": 2}, TABLE),
}


def case(name):
    """A model and its data: those above, or else the default model and the first data that it takes."""
    if name in _SMALLER:
        return build(name, _SMALLER[name][0]), _SMALLER[name][1]
    for data in (MONO, STEREO, TABLE):
        with contextlib.suppress(InputError):
            if Program.of(model := build(name, {}), data, {}).sites:
                return model, data
    raise AssertionError(f"{name} takes none of the small data. Give it a case.")
