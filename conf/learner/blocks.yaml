# Maximise the exact likelihood of a few rows at a time; for surrogate=field
objective:
  _target_: hybrida.learning.BlockLikelihood
  values: 500  # a fuller block is thinned to this many
sees: observations
method: sparse_kalman
