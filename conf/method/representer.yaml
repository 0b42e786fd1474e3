# The representer method: weak-constraint 4D-Var in the space of the observations
_target_: hybrida.Representer
window: ${tuning.window}
background: ${tuning.background_var}
direct: true
