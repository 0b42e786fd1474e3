# @package _global_
# Forecast El Nino from ten monthly climate indices, given as data.path
defaults:
  - override /model: recharge
  - override /surrogate: linear
  - override /learner: kalman

name: enso
dtype: float64
data: {benchmark: enso}
system: {form: step, noise: dense, obs_noise_share: 0.1}
tuning: {search: []}
training:
  {steps: 100, rows: null, optimizer: adam, lr: 0.02, decay: 0.1, weight_decay: 1.0, noise_lr: 0.05, checks: 3, validation: 0.0}
compare:
  models: [physical, learned, hybrid, persistence, vector_autoregression]
  leads: 12
  variants:
    physical: {surrogate: physical, learner: kalman, training: {weight_decay: 0.0}}
    hybrid:
      surrogate:
        _target_: hybrida.surrogates.Hybrid
        physics: ${model}
        correction: {_target_: hybrida.surrogates.Linear, form: step}
      learner:
        objective: {_target_: hybrida.learning.FilterLikelihood, method: kalman}
        physics_from: physical
        sees: observations
        method: kalman
      training: {steps: 60}
