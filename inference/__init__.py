"""`fit`, the `Posterior` it returns, and the exact kernels."""

from .caching import keep_compiled_code
from .fitting import fit
from .kernels.subbands.exact import smooth
from .methods.gibbs import Gibbs
from .results.cepstra import Cepstra, mfcc
from .results.posterior import Posterior
from .results.signal import Signal
from .results.sources import Sources
from .results.views import Subbands, View

__all__ = [
    "Cepstra",
    "Gibbs",
    "Posterior",
    "Signal",
    "Sources",
    "Subbands",
    "View",
    "fit",
    "keep_compiled_code",
    "mfcc",
    "smooth",
]
