# Local ensemble transform Kalman filter
_target_: hybrida.LETKF
members: ${tuning.members}
inflation: ${tuning.inflation}
localization:
  _target_: hybrida.GaspariCohn
  half_width: ${tuning.half_width}
rotate: true
