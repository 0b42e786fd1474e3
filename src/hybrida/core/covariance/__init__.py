"""Covariances: the plain forms, and those given by distance, by a spectrum or by the state."""

from hybrida.core.covariance.forms import *  # noqa: F403
