# Maximise an ensemble filter's likelihood; learns the noise too
objective:
  _target_: hybrida.learning.FilterLikelihood
  method: ${tuning.filter}
sees: observations
method: ${tuning.filter}
