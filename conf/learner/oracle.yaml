# Regress on the truth of a twin experiment: a bound, never a result
objective:
  _target_: hybrida.learning.Regression
sees: truth
method: ${tuning.filter}
