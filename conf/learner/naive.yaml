# Regress on the interpolated noisy observations, with no assimilation: the baseline
objective:
  _target_: hybrida.learning.Regression
sees: interpolation
method: ${tuning.filter}
