# 4DEnVar: ensemble trajectories in place of the adjoint model
_target_: hybrida.EnVar4D
window: ${tuning.window}
members: ${tuning.members}
inflation: ${tuning.inflation}
localization:
  _target_: hybrida.GaspariCohn
  half_width: ${tuning.half_width}
hybrid: 0.9
background: ${tuning.background_var}
solver:
  _target_: hybrida.GaussNewton
  tolerance: 0.01
