"""Physical models. Their constants are frozen parameters: call `requires_grad_()` to learn one."""

from hybrida.models.advection import Advection
from hybrida.models.burgers import Burgers
from hybrida.models.catchment import Catchment
from hybrida.models.ekman import Ekman
from hybrida.models.kuramoto import KuramotoSivashinsky
from hybrida.models.laser import Intensity, Laser
from hybrida.models.lorenz import ForcedLorenz63, Lorenz63, Lorenz96
from hybrida.models.oscillator import AnharmonicOscillator, Duffing
from hybrida.models.quasi_geostrophic import QuasiGeostrophic
from hybrida.models.recharge import RechargeOscillator
from hybrida.models.reservoir import Reservoir
from hybrida.models.seir import SEIR
from hybrida.models.tanks import CascadedTanks
from hybrida.models.two_scale import TwoScaleLorenz96

__all__ = [
    "SEIR",
    "Advection",
    "AnharmonicOscillator",
    "Burgers",
    "CascadedTanks",
    "Catchment",
    "Duffing",
    "Ekman",
    "ForcedLorenz63",
    "Intensity",
    "KuramotoSivashinsky",
    "Laser",
    "Lorenz63",
    "Lorenz96",
    "QuasiGeostrophic",
    "RechargeOscillator",
    "Reservoir",
    "TwoScaleLorenz96",
]
