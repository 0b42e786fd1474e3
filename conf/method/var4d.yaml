# Cycled strong-constraint 4D-Var
_target_: hybrida.Var4D
window: ${tuning.window}
background: ${tuning.background_var}
shift: null
