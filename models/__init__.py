"""The zoo: NumPyro programs and the distributions they need."""

from .base import Model
from .circulant import CirculantSubbandSum
from .gtf import GTF
from .subband_sum import SubbandSum

__all__ = ["GTF", "CirculantSubbandSum", "Model", "SubbandSum"]
