"""Methods that do not assume a Gaussian."""

from hybrida.methods.particle.filter import ParticleFilter, particle_analysis
from hybrida.methods.particle.flow import ParticleFlow, flow_analysis

__all__ = ["ParticleFilter", "ParticleFlow", "flow_analysis", "particle_analysis"]
