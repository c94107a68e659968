"""The priors of a real recording's noise, and of the channel that coloured its sound.

    noise[f, n] = presence[n] (spectrum[f] drift[f, n] + Σ_events shape[f, e] loudness[e, n])

Two things are read from the recording before the fit. One is the presence, which is zero in silence and in fades,
and those frames are left out of the likelihood. The other is the centre of the spectrum's prior. It comes from each
frequency's quieter moments, and from `noise_spectrum` if that is given. With `noise_sd`, the noise is white and
known wherever it is present.

`"inferred"` suits sound that pauses, and bounds the noise softly at 23 dB above its centre. `"steady"` suits sound
that may never pause. Its centre holds only the hiss, pink noise, brown noise and rumble that fit under the quieter
moments. Its priors are about a third as wide, and its bound is 3 dB.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import ArrayLike, Float
from numpyro import sample
from scipy.special import log_ndtr

from ..features.background import passband
from ..features.frames import Frames, Scene
from ..features.recording import constant
from .activations import ActivationPrior, bumps, modulations, squared_exponential
from .priors import standard

FAINT = 1e-6
"""A variance that every bin of the signal has. Without it, bins that a filter emptied would outweigh the rest."""

RUMBLE_HZ = 70.0

_BANDS = 16
_EVENTS = 3
# Standard deviations of natural logarithms of power. In pairs, the second is a time scale in seconds.
_LEVEL, _SMOOTH, _FINE = 0.7, 0.5, 0.9
_OWN = ((0.22, 2.0), (0.22, 0.25), (0.22, 0.04))
_SHARED = ((0.25, 2.0), (0.2, 0.25), (0.15, 0.04))
_DRIFT_SCALE_SD = 0.6
_EVENT_PATH = ((1.5, 0.5), (1.5, 0.1), (1.5, 0.02))
_EVENT_SHAPE = 1.5
_EVENT_MEAN = {"inferred": -6.5, "steady": -12.0}
_FREEDOM = {"inferred": 1.0, "steady": 0.3}
_HEADROOM = {"inferred": 200.0, "steady": 1.0}
_COLOUR, _EDGE_COLOUR = 0.5, 1.5
_TELEPHONE_HZ = (300.0, 3400.0)
_OWN_RUMBLE = (-6.0, 2.3)  # mean and sd of its log share of the power, over the speech dictionary's readers


class Noise(NamedTuple):
    """Noise that drifts round an unknown spectrum, and events that pass.

        spectrum[f] = centre[f] exp(a level + a smooth curve + fine detail)
        noise[f, n] = presence[n] (spectrum[f] drift[f, n] + Σ_e shape[f, e] loudness[e, n])

    The logarithms of drift and loudness are Gaussian processes in time. How far the drift goes
    is unknown too. Each event has a smooth spectrum of its own, and is usually inaudible.
    The sum is bounded softly, at 1 + headroom times the centre.
    """

    centre: Float[np.ndarray, "frequency"]
    presence: Float[np.ndarray, "frames"]
    bands: Float[np.ndarray, "frequency bands"]
    curves: Float[np.ndarray, "frequency curves"]
    fine: Float[np.ndarray, "frequency"]
    drift: ActivationPrior
    events: ActivationPrior
    headroom: Float[np.ndarray, "1"]

    def bounded(self, noise: Float[Array, "frequency frames"]) -> Float[Array, "frequency frames"]:
        """What stands far above the floor is kept, however unlike the dictionary it is."""
        return noise / (1 + noise / (self.headroom * self.centre)[:, None]) * (1 + 1 / self.headroom)

    def spectrum(
        self, curve: Float[ArrayLike, "curves"], detail: Float[ArrayLike, "frequency"]
    ) -> Float[Array, "frequency"]:
        return self.centre * jnp.exp(self.curves @ jnp.asarray(curve) + self.fine * jnp.asarray(detail))

    def drifting(
        self,
        spectrum: Float[Array, "frequency"],
        drift_scale: Float[Array, ""],
        innovations: Float[Array, "factors terms"],
    ) -> Float[Array, "frequency frames"]:
        levels = self.drift.activations(
            jnp.exp(_DRIFT_SCALE_SD * drift_scale) * innovations, len(self.presence)
        )
        return (spectrum[:, None] * self.bands) @ (levels * self.presence)

    def passing(
        self, shapes: Float[Array, "bands events"], innovations: Float[Array, "events terms"]
    ) -> Float[Array, "frequency frames"]:
        spectra = self.events.atoms * jnp.exp(self.bands @ (_EVENT_SHAPE * shapes))
        return spectra @ (self.events.activations(innovations, len(self.presence)) * self.presence)


def inferred_noise(data: Scene, kind: str) -> Float[Array, "frequency frames"]:
    """The program of `Noise`. Every site is standard normal."""
    prior = noise_prior(data, kind)
    if data.frames.background.known:  # type: ignore[union-attr]
        return constant(np.outer(prior.centre, prior.presence))
    bins, bands = prior.bands.shape
    events, terms = prior.events.spread.shape

    curve = standard("noise_curve", noise_factor=bands + 1)
    detail = standard("noise_detail", frequency=bins)
    drift_scale = sample("noise_unrest", dist.Normal())
    innovations = standard("noise_innovations", **prior.drift.sizes("noise_factor"))
    floor = prior.drifting(prior.spectrum(curve, detail), drift_scale, innovations)

    shapes = standard("event_shapes", band=bands, event=events)
    loudness = standard("event_innovations", event=events, term=terms)
    return prior.bounded(floor + prior.passing(shapes, loudness))


def through_channel(
    signal: Float[Array, "frequency frames"], data: Scene
) -> Float[Array, "frequency frames"]:
    """With the unknown tone colour of a room and a microphone."""
    curves = colour_curves(data.frames.transform.frequencies)
    return signal * jnp.exp(curves @ standard("colour", band=curves.shape[1]))[:, None] + FAINT


def noise_prior(scene: Scene, kind: str) -> Noise:
    """`kind` is "inferred", or "steady" for noise that keeps close to its centre and has no events to speak of."""
    frames, freedom, hz = scene.frames, _FREEDOM[kind], scene.frames.transform.frequencies
    assert frames.background is not None
    assert scene.noise is not None
    rates, bands = modulations(scene.size[1], frames.frame_rate), _bands(hz)
    own, shared, path = (
        np.sqrt(frames.frame_rate * sum(squared_exponential(rates, *scale) for scale in scales))
        for scales in (_OWN, _SHARED, _EVENT_PATH)
    )
    together = np.hstack([np.eye(_BANDS), np.ones((_BANDS, 1))])
    drift = ActivationPrior(
        None, np.zeros(_BANDS), together, freedom * np.vstack([np.tile(own, (_BANDS, 1)), shared])
    )
    events = ActivationPrior(
        np.tile(scene.noise[:, None], _EVENTS),
        np.full(_EVENTS, _EVENT_MEAN[kind]),
        np.eye(_EVENTS),
        freedom * np.tile(path, (_EVENTS, 1)),
    )
    curves = freedom * np.hstack([_SMOOTH * bands, np.full((len(hz), 1), _LEVEL)])
    return Noise(
        scene.noise,
        frames.background.presence,
        bands,
        curves,
        np.full(len(hz), freedom * _FINE),
        drift,
        events,
        np.full(1, _HEADROOM[kind]),
    )


def own_rumble(rumble: float) -> float:
    """The expected part of a rumble that belongs to the wanted recording. Both are shares of the sound's power.

    Even a studio has a rumble, which no data can tell from the noise's. So its posterior is its
    log-normal prior, cut off at the whole.
    """
    mean, sd = _OWN_RUMBLE
    whole = (np.log(rumble) - mean) / sd
    return float(np.exp(mean + sd**2 / 2 + log_ndtr(whole - sd) - log_ndtr(whole)))


def within_band(process: ActivationPrior, frames: Frames) -> ActivationPrior:
    """The trained atoms, cut to the band that was recorded."""
    assert frames.background is not None
    expected = process.atoms @ np.exp(process.mean)
    gain = passband(frames.background, frames.level * expected / expected.mean())
    return process._replace(atoms=process.atoms * gain[:, None])


def colour_curves(hz: Float[np.ndarray, "frequency"]) -> Float[np.ndarray, "frequency bands"]:
    """The channel's log gain is a standard normal mix of these. It varies most outside the telephone's band."""
    outside = (_centres(hz) < _TELEPHONE_HZ[0]) | (_centres(hz) > _TELEPHONE_HZ[1])
    return _bands(hz) * np.where(outside, _EDGE_COLOUR, _COLOUR)


def _centres(hz: Float[np.ndarray, "frequency"]) -> Float[np.ndarray, "bands"]:
    return 200 * np.expm1(np.linspace(0, np.log1p(hz[-1] / 200), _BANDS))


def _bands(hz: Float[np.ndarray, "frequency"]) -> Float[np.ndarray, "frequency bands"]:
    return bumps(hz, _centres(hz))
