"""Methods for inverse problems: an ensemble conditioned on data through any forward model."""

from hybrida.methods.inverse.enrml import EnRML
from hybrida.methods.inverse.esmda import ESMDA
from hybrida.methods.inverse.method import Posterior

__all__ = ["ESMDA", "EnRML", "Posterior"]
