# Predict the observations after a window, through the 4D-Var analysis of that window
objective:
  _target_: hybrida.learning.AnalysisForecast
  lead: 2
  method:
    _target_: hybrida.Var4D
    window: ${tuning.window}
    background: {_target_: hybrida.Diagonal, var: "${tuning.background_var}", learn: true}
    solver: {_target_: hybrida.GaussNewton, iterations: 4, tolerance: 0.02}
    hessian: exact
    laplace: false
sees: observations
method: var4d
