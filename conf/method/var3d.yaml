# 3D-Var: each time analysed by itself, with a static background covariance
_target_: hybrida.Var3D
background: ${tuning.background_var}
