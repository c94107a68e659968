"""Turner and Sahani's models of one speaker, trained and used as section VII describes."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...audio import Clip
from ...audio.spectrum import frames as cut_frames
from ...inference import Posterior, fit
from ...inference.fitting import fit_plan, plan_fit
from ...inference.kernels.nmf import framewise
from ...inference.kernels.subbands import exact
from ...models import GTF, GTFTNMF, ISNMF, ISTNMF, Dictionary
from ...models.features.recording import Analysed
from ...tasks import train_speech
from .trials import RATE

TIME_CONSTANT_S = 0.047
QUIET_DB = -45.0  # the noise that models of clean speech are allowed, as in training


class SpeakerModels(NamedTuple):
    """`banks` are fits of `GTF`, and the rest have dictionaries. `steps` is of each climb of the exact likelihood."""

    banks: dict[str, Posterior]
    spectral: dict[str, ISNMF | ISTNMF]
    hybrids: dict[str, GTFTNMF]
    steps: int
    seed: int

    def denoised(self, noisy: Clip, sd: float) -> dict[str, Clip]:
        found = {name: _smoothed(bank, noisy, sd) for name, bank in self.banks.items()}
        for name, model in self.spectral.items():
            fitted = self._fit(model, noisy, "mu" if isinstance(model, ISNMF) else "map", sd)
            found |= {name: _from_magnitudes(fitted), f"{name}, Wiener filter": _mean(fitted)}
        found |= {name: _mean(self._exact(model, noisy, sd)) for name, model in self.hybrids.items()}
        # Chains on the exact likelihood are costly, so they start where chains on the spectrogram have settled.
        hybrid, steps = self.hybrids["GTF-tNMF"], self.steps
        chain = partial(
            fit, data=noisy, method="langevin", chains=1, seed=self.seed, progress=False, noise_sd=sd
        )
        rough = chain(hybrid, warmup=steps, draws=2 * max(4, steps))
        own = replace(hybrid, likelihood="kalman")
        averaged = chain(own, init=rough, warmup=steps // 12, draws=max(8, steps // 3))
        return found | {
            "GTF-tNMF, posterior mean": _mean(averaged),
            "GTF-tNMF, on the spectrogram": _mean(self._fit(hybrid, noisy, "map", sd)),
            "GTF-tNMF, posterior mean on the spectrogram": _mean(rough),
        }

    def filled(self, holed: Clip, sd: float) -> dict[str, Clip]:
        """Plain NMF is left out, as in the paper."""
        found = {name: _smoothed(bank, holed, sd) for name, bank in self.banks.items()}
        temporal = self.spectral["tNMF"]
        unfilled = _without_touched_frames(temporal, holed, sd)
        found["tNMF"] = _mean(self._fit(temporal, unfilled, "map", sd))
        found["tNMF, on a filled spectrogram"] = _mean(self._fit(temporal, holed, "map", sd))
        found |= {name: _mean(self._exact(model, unfilled, sd)) for name, model in self.hybrids.items()}
        return {
            name: Clip(np.where(holed.mask, holed.samples, one.samples), RATE) for name, one in found.items()
        }

    def _fit(self, model: Any, clip: Clip, method: str, sd: float, steps: int | None = None) -> Posterior:
        return fit_plan(plan_fit(model, clip, method, noise_sd=sd), self.seed, steps=steps, progress=False)

    def _exact(self, model: GTFTNMF, clip: Clip, sd: float) -> Posterior:
        return self._fit(model, clip, "kalman", sd, self.steps)


@lru_cache(maxsize=6)  # both experiments use the same models
def trained(samples: bytes, size: int, steps: int, seed: int) -> SpeakerModels:
    """With `size` bands and components. An adapted bank starts as the unadapted one."""
    speech = Clip(np.frombuffer(samples), RATE)
    quiet = speech.samples.std() * 10 ** (QUIET_DB / 20)

    def start(model: GTF | GTFTNMF, narrowest_hz: float = 0.0) -> dict[str, Any] | None:
        bank = dict(zip(("frequency_hz", "bandwidth_hz"), model.fixed_bank(RATE, narrowest_hz), strict=True))
        return bank if model.bank == "learned" else None

    def taught(model: Any, method: str, **settings: Any) -> Any:
        dictionary = train_speech([speech], model, method, seed=seed, progress=False, **settings)
        return replace(model, dictionary=dictionary)

    banks = {
        name: fit(model, speech, "map", init=start(model), seed=seed, progress=False, noise_sd=quiet)
        for name, model in {"GTF, unadapted": GTF(size, bank="fixed"), "GTF": GTF(size)}.items()
    }
    spectral = {
        "NMF": taught(ISNMF(size), "mu"),
        "tNMF": taught(ISTNMF(size, time_constant_s=TIME_CONSTANT_S), "map"),
    }
    hybrid = GTFTNMF(size, size, time_constant_s=TIME_CONSTANT_S)
    hybrids = {
        name: taught(model, "kalman", steps=steps, init=start(model, 1.1 * model.narrowest_hz))
        for name, model in {"GTF-tNMF, unadapted": replace(hybrid, bank="fixed"), "GTF-tNMF": hybrid}.items()
    }
    hybrids["GTF-NMF"] = replace(hybrids["GTF-tNMF"], dictionary=_memoryless(hybrids["GTF-tNMF"].dictionary))
    return SpeakerModels(banks, spectral, hybrids, steps, seed)


def _memoryless(dictionary: Dictionary) -> Dictionary:
    """Each log activation keeps its mean and variance, and has a flat spectrum in place of a smooth course."""
    flat = np.broadcast_to(dictionary.density.mean(axis=1, keepdims=True), dictionary.density.shape)
    return replace(dictionary, density=flat.copy())


def _without_touched_frames(model: ISNMF | ISTNMF, holed: Clip, sd: float) -> Analysed:
    """The library keeps frames that lack a little, after filling them by an autoregression. The paper drops them."""
    frames = model.analyse(holed, sd).frames
    touched = cut_frames(~holed.mask, len(frames.transform.window), frames.transform.hop).any(axis=1)
    return Analysed.of(holed, replace(frames, observed=np.logical_not(touched)))


def _mean(fitted: Posterior) -> Clip:
    assert fitted.signal is not None
    return fitted.signal.clip


def _smoothed(bank: Posterior, clip: Clip, noise_sd: float) -> Clip:
    """The exact posterior mean under a bank that was fitted to other speech."""
    with jax.enable_x64(True):
        program = replace(bank.program, data=clip, inputs={"noise_sd": noise_sd})
        return Clip(exact.smooth(*program.observation(bank.estimate)).mean, clip.rate)


def _from_magnitudes(fitted: Posterior) -> Clip:
    """The waveform nearest to the model's W H with the noisy phase. The paper too rebuilds from W H."""
    (found,) = framewise.variances(fitted.program, [fitted.estimate])
    gain = np.sqrt(found.signal / found.frames.power)
    return Clip(framewise.filtered(found.frames, gain), RATE)
