"""Each sub-band's posterior, averaged over draws of the parameters."""

from functools import partial

import numpy as np

from ....audio import InputError
from ....audio.errors import whole_number
from ....models import SubbandSum
from ...core import averaging, hooks
from ...core.program import Program, Values
from ...results.views import Subbands, View
from . import exact

PARAMETER_DRAWS = 16
_MOST_BYTES = 4 * 2**30


@hooks.subbands.register(SubbandSum)
def _(program: Program, values: Values, hop: int) -> Subbands:
    hop = whole_number("hop", hop)
    draws = averaging.spread(values, PARAMETER_DRAWS)
    banks = list(
        averaging.for_each(program, lambda observed, _: (observed.omega, len(observed.observed)), draws)
    )
    omega, samples = np.mean([bank[0] for bank in banks], axis=0), np.arange(0, banks[0][1], hop)
    if (size := 400 * len(omega) * len(samples)) > _MOST_BYTES:
        raise InputError(f"These sub-bands would need about {size / 2**30:.0f} GB. Use a larger hop.")

    real, phasor, power = averaging.Mixture(), averaging.Mixture(), averaging.Mixture()
    for mean, variance, pseudo in averaging.for_each(program, partial(exact.band_moments, hop=hop), draws):
        energy = np.abs(mean) ** 2
        real.add(mean.real, (variance + pseudo.real) / 2)
        phasor.add(mean, variance)
        spread = (
            variance**2 + np.abs(pseudo) ** 2 + 2 * (variance * energy + (pseudo * mean.conj() ** 2).real)
        )
        power.add(energy + variance, spread)

    def view(moments: averaging.Mixture, shift: np.ndarray | float = 1.0) -> View:
        sd = np.sqrt(np.maximum(moments.variance, 0))
        hz = omega * program.rate / (2 * np.pi)
        return View(moments.mean * shift, sd, hz, samples / program.rate, moments is power)

    # One shift for all draws: each draw's own ω would drift the phases apart and blur their mean.
    return Subbands(
        view(real), view(phasor), view(phasor, np.exp(-1j * np.outer(omega, samples))), view(power)
    )
