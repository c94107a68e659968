"""`fit`, the `Posterior` it returns, and the exact kernels."""

from .exact import smooth
from .fitting import fit
from .gibbs import Gibbs
from .posterior import Posterior
from .signal import Signal
from .views import Subbands, View

__all__ = ["Gibbs", "Posterior", "Signal", "Subbands", "View", "fit", "smooth"]
