"""The zoo: NumPyro programs and the distributions they need."""

from .base import Model
from .binaural import BinauralMixture
from .circulant import CirculantSubbandSum
from .deformation import Deformation
from .dictionary import Dictionary
from .gtf import GTF
from .gtf_tnmf import GTFTNMF
from .instruments import Instruments
from .is_nmf import ISNMF
from .is_tnmf import ISTNMF
from .local_gaussian import LocalGaussian
from .local_gtf import LocalGTF
from .spic import SpicMap, interaural_cues
from .subband_sum import SubbandSum
from .timbre import Timbre

__all__ = [
    "GTF",
    "GTFTNMF",
    "ISNMF",
    "ISTNMF",
    "BinauralMixture",
    "CirculantSubbandSum",
    "Deformation",
    "Dictionary",
    "Instruments",
    "LocalGTF",
    "LocalGaussian",
    "Model",
    "SpicMap",
    "SubbandSum",
    "Timbre",
    "interaural_cues",
]
