# Maximise the Kalman filter's likelihood: exact for linear systems, and for small ones only
objective:
  _target_: hybrida.learning.FilterLikelihood
  method: kalman
sees: observations
method: kalman
