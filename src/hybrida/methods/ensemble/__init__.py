"""Methods that carry an ensemble."""

from hybrida.methods.ensemble.analysis import (
    denkf_analysis,
    enkf_analysis,
    etkf_analysis,
    serial_analysis,
)
from hybrida.methods.ensemble.cycle import EnsembleFilter
from hybrida.methods.ensemble.enoi import EnOI
from hybrida.methods.ensemble.filters import ETKF, LETKF, DEnKF, EnKF, EnKFN, SerialEnKF
from hybrida.methods.ensemble.finite_size import enkfn_analysis
from hybrida.methods.ensemble.inflation import (
    AdditiveInflation,
    InnovationInflation,
    MultiplicativeInflation,
    RelaxationInflation,
    SpuriousInflation,
)
from hybrida.methods.ensemble.inversion import PseudoInversion, SubspaceInversion
from hybrida.methods.ensemble.iterative import IEnKS
from hybrida.methods.ensemble.localization import CorrelationCutoff, DistanceCutoff, GaspariCohn
from hybrida.methods.ensemble.members import inflate, rotate
from hybrida.methods.ensemble.sampling import Sampling
from hybrida.methods.ensemble.smoothers import EnKS, EnsembleSmoother

__all__ = [
    "ETKF",
    "LETKF",
    "AdditiveInflation",
    "CorrelationCutoff",
    "DEnKF",
    "DistanceCutoff",
    "EnKF",
    "EnKFN",
    "EnKS",
    "EnOI",
    "EnsembleFilter",
    "EnsembleSmoother",
    "GaspariCohn",
    "IEnKS",
    "InnovationInflation",
    "MultiplicativeInflation",
    "PseudoInversion",
    "RelaxationInflation",
    "Sampling",
    "SerialEnKF",
    "SpuriousInflation",
    "SubspaceInversion",
    "denkf_analysis",
    "enkf_analysis",
    "enkfn_analysis",
    "etkf_analysis",
    "inflate",
    "rotate",
    "serial_analysis",
]
