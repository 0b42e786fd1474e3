# @package _global_
# The cascaded tanks benchmark, given as data.path: a pump, two tanks and an overflow
defaults:
  - override /model: tanks
  - override /learner: least_squares

name: tanks
dtype: float64
data: {benchmark: tanks}
surrogate: {hidden: [6], delays: 0}
system: {hidden: 1, form: step, noise_share: 0.03}
learner: {objective: {starts: 4, penalty: 0.3, subspace: true}}
tuning: {search: []}
training: {steps: 50, checks: 5, validation: 0.0}
compare:
  models: [physical, learned, hybrid, linear, persistence, vector_autoregression]
  simulate: 50
  variants:
    physical:
      surrogate: physical
      learner: &least_squares
        objective: {_target_: hybrida.learning.LevenbergMarquardt, starts: 4}
        sees: observations
        method: kalman
    hybrid:
      surrogate:
        _target_: hybrida.surrogates.Hybrid
        physics: ${model}
        correction: {_target_: hybrida.surrogates.MLP, hidden: [4], form: step}
        learn: true
      system:
        observe: {_target_: hybrida.surrogates.Readout, sees: 1, bends: 4, inputs: 0}
      learner:
        <<: *least_squares
        objective: {_target_: hybrida.learning.LevenbergMarquardt, penalty: 10.0}
        physics_from: physical
      training: {steps: 40}
    linear:
      surrogate: {_target_: hybrida.surrogates.Linear, form: step}
      learner:
        <<: *least_squares
        objective: {_target_: hybrida.learning.LevenbergMarquardt, subspace: true}
