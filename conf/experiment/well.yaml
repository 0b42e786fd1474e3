# @package _global_
# A well of the groundwater challenge, whose folder is data.path: heads from the daily weather
defaults:
  - override /model: catchment
  - override /surrogate: gated
  - override /learner: simulation

name: well
dtype: float64
data: {benchmark: well, inputs: [rr, tg, et]}
system:
  hidden: 16
  error: true
  obs_noise_share: 0.1
  observe: {_target_: hybrida.surrogates.Readout, sees: 1}
learner: {objective: {horizon: 50}}
tuning: {search: []}
training:
  {steps: 300, rows: null, optimizer: adam, lr: 0.02, decay: 0.3, weight_decay: 0.3, noise_lr: 0.03, checks: 3, validation: 0.0}
compare:
  models: [physical, learned, hybrid, linear, persistence, vector_autoregression]
  simulate: 0
  leads: 60
  variants:
    physical:
      surrogate: physical
      system:
        n: 4
        mean: [150, 15, 50, 10]  # millimetres
        std: [60, 15, 50, 30]
        observe: {_target_: hybrida.surrogates.Readout, sees: 3}
      learner:
        objective: {_target_: hybrida.learning.LevenbergMarquardt, starts: 4, halving: 5}
        sees: observations
        method: kalman
      training: {steps: 30}
    hybrid:
      surrogate: {_target_: hybrida.surrogates.Cascade, physics: "${model}", stores: 8}
      system:
        n: 12
        mean: [150, 15, 50, 10, 0, 0, 0, 0, 0, 0, 0, 0]
        std: [60, 15, 50, 30, 1, 1, 1, 1, 1, 1, 1, 1]
        observe: {_target_: hybrida.surrogates.Readout}
      learner:
        objective: {_target_: hybrida.learning.ForecastLikelihood, method: kalman, horizon: 50, correct: error}
        physics_from: physical
        sees: observations
        method: kalman
    linear:
      surrogate: {_target_: hybrida.surrogates.Linear, form: step, delays: 2}
      system: {hidden: 2}
      learner: least_squares
      training: {steps: 30}
