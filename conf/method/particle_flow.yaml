# Particle flow filter, for strongly nonlinear observations
_target_: hybrida.ParticleFlow
members: 40
inflation: ${tuning.inflation}
steps: 40
