"""Methods that carry an ensemble."""

from hybrida.methods.ensemble.analysis import denkf_analysis, enkf_analysis, etkf_analysis
from hybrida.methods.ensemble.filters import ETKF, DEnKF, EnKF, EnsembleFilter
from hybrida.methods.ensemble.localization import GaspariCohn
from hybrida.methods.ensemble.members import inflate, rotate

__all__ = [
    "ETKF",
    "DEnKF",
    "EnKF",
    "EnsembleFilter",
    "GaspariCohn",
    "denkf_analysis",
    "enkf_analysis",
    "etkf_analysis",
    "inflate",
    "rotate",
]
