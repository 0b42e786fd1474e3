# An ensemble of 4D-Vars, whose spread is blended into the background covariance
_target_: hybrida.Var4D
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
