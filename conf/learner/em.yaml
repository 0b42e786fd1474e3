# Alternate ensemble smoothing and regression, with no gradient through the filter; learns the noise
objective:
  _target_: hybrida.learning.ExpectationMaximisation
  method: ${tuning.filter}
  repeats: 3
sees: observations
method: ${tuning.filter}
