# Ensemble optimal interpolation, on states from the model's climate
_target_: hybrida.EnOI
members: ${tuning.members}
scale: 0.03
spin_up: 200
localization:
  _target_: hybrida.GaspariCohn
  half_width: ${tuning.half_width}
