# Ensemble smoother with multiple data assimilation, a window at a time
_target_: hybrida.ESMDA
steps: 4
bounds: null
members: ${tuning.members}
inflation: ${tuning.inflation}
localization:
  _target_: hybrida.GaspariCohn
  half_width: ${tuning.half_width}
window: ${tuning.window}  # null fits the whole record at once
