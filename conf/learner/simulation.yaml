# Fit a free simulation, whose error has a memory; for stable, driven systems
objective:
  _target_: hybrida.learning.ForecastLikelihood
  method: kalman
  horizon: null  # null: the job's
  correct: error
sees: observations
method: kalman
