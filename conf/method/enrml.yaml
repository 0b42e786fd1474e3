# Ensemble randomised maximum likelihood, a window at a time
_target_: hybrida.EnRML
iterations: 5
step: 1.0
bounds: null
members: ${tuning.members}
inflation: ${tuning.inflation}
localization:
  _target_: hybrida.GaspariCohn
  half_width: ${tuning.half_width}
window: ${tuning.window}  # null fits the whole record at once
