"""Methods that minimise a cost function."""

from hybrida.methods.variational.adjoint import check_adjoint
from hybrida.methods.variational.envar import EnVar4D
from hybrida.methods.variational.representer import Representer
from hybrida.methods.variational.robust import Huber, StudentT
from hybrida.methods.variational.var4d import Var3D, Var4D
from hybrida.methods.variational.weak import WeakVar4D
from hybrida.numerics.hamiltonian import Annealing, HybridMonteCarlo
from hybrida.numerics.lbfgs import LBFGS
from hybrida.numerics.least_squares import GaussNewton

__all__ = [
    "LBFGS",
    "Annealing",
    "EnVar4D",
    "GaussNewton",
    "Huber",
    "HybridMonteCarlo",
    "Representer",
    "StudentT",
    "Var3D",
    "Var4D",
    "WeakVar4D",
    "check_adjoint",
]
