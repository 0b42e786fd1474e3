# Optimal interpolation; radius or nearest turns on local data selection
_target_: hybrida.OptimalInterpolation
background: ${tuning.background_var}
radius: null
nearest: null
