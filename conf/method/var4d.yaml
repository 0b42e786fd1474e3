# Cycled strong-constraint 4D-Var
_target_: hybrida.Var4D
window: ${tuning.window}
background: ${tuning.background_var}
shift: null
solver: {_target_: hybrida.GaussNewton, tolerance: 0.01}  # of the background's standard deviation
