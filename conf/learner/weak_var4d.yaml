# As var4d, but each step may be wrong: learns the model noise too
objective:
  _target_: hybrida.learning.AnalysisForecast
  lead: 2
  method:
    _target_: hybrida.WeakVar4D
    window: ${tuning.window}
    background: {_target_: hybrida.Diagonal, var: "${tuning.background_var}", learn: true}
    form: state
    solver: {_target_: hybrida.GaussNewton, iterations: 4, tolerance: 0.02}
    hessian: exact
    laplace: false
sees: observations
method: weak_var4d
