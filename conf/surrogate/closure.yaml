# The physical model plus a polynomial in each variable of a ring, which it prints
_target_: hybrida.surrogates.Hybrid
physics: ${model}
correction:
  _target_: hybrida.surrogates.Polynomial
  radius: 0
  degree: 3
  threshold: null
  form: ${system.form}
  dt: ${model.dt}
  steps: ${model.steps}
