# Ensemble smoother: one analysis for each window of observations
_target_: hybrida.EnsembleSmoother
members: ${tuning.members}
inflation: ${tuning.inflation}
localization:
  _target_: hybrida.GaspariCohn
  half_width: ${tuning.half_width}
window: ${tuning.window}
scheme: etkf
