# Lagged ensemble Kalman smoother, with local analysis
_target_: hybrida.EnKS
members: ${tuning.members}
inflation: ${tuning.inflation}
localization:
  _target_: hybrida.GaspariCohn
  half_width: ${tuning.half_width}
lag: 10
scheme: etkf
