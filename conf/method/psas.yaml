# 3D-Var solved in the space of the observations
_target_: hybrida.Var3D
background: ${tuning.background_var}
solver:
  _target_: hybrida.GaussNewton
  dual: true
