# Serial square-root filter, with a tapered gain
_target_: hybrida.SerialEnKF
members: ${tuning.members}
inflation: ${tuning.inflation}
localization:
  _target_: hybrida.GaspariCohn
  half_width: ${tuning.half_width}
rotate: true
