# @package _global_
# Predict the measured intensity of a chaotic laser
defaults:
  - series
  - override /learner: kalman

name: laser
data: {sample: laser, train_rows: 8000}
system: {choose: false}
# The extended Kalman filter of so small a network runs as a native loop.
training: {steps: 700, lanes: 32, rows: 16, lr: 0.02, noise_lr: 0.015, weight_decay: 0.15, checks: 12}
compare:
  leads: 50
  models: [physical, hybrid, learned, naive, persistence, autoregression]
  variants:
    physical:
      surrogate: {physics: &laser {_target_: hybrida.models.Laser}, learn: null}
      learner: enkf
      method: etkf
      system: &lorenz
        n: 3
        hidden: 0
        mean: [1.7, 1.7, 13.5]
        std: [0.7, 1.3, 2.0]
        noise: dense
        noise_share: 0.1
        observe: {_target_: hybrida.models.Intensity, gain: 16.0, learn: true}
      tuning: &search {search: []}
      training: {steps: 120, lanes: 64, rows: 6, lr: 0.03, decay: 0.1, noise_lr: 0.1, weight_decay: 0, checks: 3}
    hybrid:
      surrogate:
        _target_: hybrida.surrogates.Hybrid
        physics: *laser
        correction: {_target_: hybrida.surrogates.MLP, hidden: [32], form: step}
        learn: true
      learner: enkf
      method: etkf
      system: *lorenz
      tuning: *search
      training: {steps: 200, lanes: 64, rows: 6, lr: 0.01, decay: 0.1, noise_lr: 0.1, weight_decay: 0, checks: 3}
    naive:
      learner: naive
      method: etkf
      training: {steps: 1200, lanes: 64, rows: 8, lr: 0.01, noise_lr: 0.01, weight_decay: 0}
