# Joint estimation of the state and the model's forcing; name any parameter under unknowns
_target_: hybrida.Augmented
method:
  _target_: hybrida.LETKF
  members: ${tuning.members}
  inflation: ${tuning.inflation}
  localization:
    _target_: hybrida.GaspariCohn
    half_width: ${tuning.half_width}
unknowns:
  dynamics.forcing:
    _target_: hybrida.Unknown
    var: 1.0
    mean: null
    drift: null
