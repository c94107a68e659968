"""`fit`, the `Posterior` it returns, and the exact kernels."""

from . import binaural_fits, deformation_fits, local_gaussian_fits, nmf_gibbs, nmf_mode, timbre_fits  # noqa: F401  (these register their kernels)
from .cepstra import Cepstra, mfcc
from .exact import smooth
from .fitting import fit
from .gibbs import Gibbs
from .posterior import Posterior
from .signal import Signal
from .sources import Sources
from .views import Subbands, View

__all__ = ["Cepstra", "Gibbs", "Posterior", "Signal", "Sources", "Subbands", "View", "fit", "mfcc", "smooth"]
