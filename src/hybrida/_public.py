"""Everything that `import hybrida` offers."""

from pathlib import Path as _Path

from hybrida import learning, models, scores, surrogates
from hybrida.core.black_box import BlackBox
from hybrida.core.covariance import Covariance, Dense, Diagonal, LowRank, TimeVarying
from hybrida.core.covariance.spatial import Kernel, Stationary
from hybrida.core.covariance.spectral import Spectral, climate_covariance
from hybrida.core.covariance.state_dependent import StateDependent
from hybrida.core.dynamics import ODE
from hybrida.core.errors import DivergenceError, InputError
from hybrida.core.estimate import Estimate, State
from hybrida.core.geometry import Grid, Points, Ring
from hybrida.core.geometry.sphere import Sphere
from hybrida.core.memory import with_coloured_noise, with_history
from hybrida.core.observation import Observation
from hybrida.core.operators import Affine, Identity, Interpolation, Selection
from hybrida.core.rows import Rows
from hybrida.core.simulation import rollout, simulate
from hybrida.core.system import Gaussian, StateSpace
from hybrida.core.unknowns import Unknown
from hybrida.methods.augmentation import Augmented
from hybrida.methods.ensemble import *
from hybrida.methods.hindcast import Hindcast, hindcast
from hybrida.methods.inverse import *
from hybrida.methods.kalman import *
from hybrida.methods.particle import *
from hybrida.methods.quality import QualityControl
from hybrida.methods.variational import *


def load(run: str | _Path, trust: bool = False) -> StateSpace:
    """The trained system of the run folder `run`, on the CPU, frozen, and in the data's units.

    Only weights and hybrida's own classes are loaded, unless you `trust` the run's config.
    """
    from hybrida.workflow.stored import StoredModel

    return StoredModel.read(run, trust).system()
