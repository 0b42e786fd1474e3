# @package _global_
# The Silverbox benchmark, given as data.path: an electronic Duffing oscillator
defaults:
  - override /model: duffing
  - override /surrogate: feedback
  - override /learner: least_squares

name: silverbox
dtype: float64
data: {benchmark: silverbox}
model: {frequency: 0.7, held: false}  # a resonance near 70 Hz, sampled at 610 Hz
system:
  hidden: 3
  form: step
  noise_share: 0.001
  observe: {_target_: hybrida.surrogates.Readout, sees: 2}
learner: {objective: {subspace: true}}
tuning: {search: []}
training: {steps: 30, checks: 3, validation: 0.0}
compare:
  models: [physical, learned, hybrid, linear, persistence]
  simulate: 50
  variants:
    physical:
      surrogate: physical
      system: {hidden: 1}
      learner: least_squares
    hybrid:
      surrogate:
        _target_: hybrida.surrogates.Hybrid
        physics: ${model}
        correction: {_target_: hybrida.surrogates.Linear, delays: 2, form: step}
        learn: true
      learner:
        objective: {_target_: hybrida.learning.LevenbergMarquardt}
        physics_from: physical
        sees: observations
        method: kalman
    linear:
      surrogate: {_target_: hybrida.surrogates.Linear, form: step}
