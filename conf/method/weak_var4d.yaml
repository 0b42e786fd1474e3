# Weak-constraint 4D-Var, with the system's model noise
_target_: hybrida.WeakVar4D
window: ${tuning.window}
background: ${tuning.background_var}
shift: null
form: state
correlation: 0.0
