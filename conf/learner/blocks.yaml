# Maximise the exact likelihood of a few rows at a time; for surrogate=field
objective:
  _target_: hybrida.learning.BlockLikelihood
  values: 900
sees: observations
method: sparse_kalman
