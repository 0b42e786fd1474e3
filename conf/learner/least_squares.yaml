# Fit a free simulation by Levenberg-Marquardt; for driven models of up to a few hundred weights
objective:
  _target_: hybrida.learning.LevenbergMarquardt
  starts: 1
  segment: null
  penalty: 0.0
  subspace: false
sees: observations
method: kalman
