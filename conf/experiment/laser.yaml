# @package _global_
# Predict the measured intensity of a chaotic laser
defaults:
  - series

name: laser
data: {sample: laser, train_rows: 8000}
training: {steps: 1200, checks: 12}
compare:
  leads: 50
  models: [physical, hybrid, learned, naive, persistence, autoregression]
  variants:
    physical:
      surrogate: {physics: &laser {_target_: hybrida.models.Laser}, learn: null}
      learner: enkf
      system: &lorenz
        n: 3
        hidden: 0
        mean: [1.7, 1.7, 13.5]
        std: [0.7, 1.3, 2.0]
        noise: dense
        noise_share: 0.1
        observe: {_target_: hybrida.models.Intensity, gain: 16.0, learn: true}
      tuning: &search {search: []}
      training: {steps: 120, lanes: 64, rows: 6, lr: 0.03, decay: 0.1, noise_lr: 0.1, checks: 3}
    hybrid:
      surrogate:
        _target_: hybrida.surrogates.Hybrid
        physics: *laser
        correction: {_target_: hybrida.surrogates.MLP, hidden: [32], form: step}
        learn: true
      learner: enkf
      system: *lorenz
      tuning: *search
      training: {steps: 200, lanes: 64, rows: 6, lr: 0.01, decay: 0.1, noise_lr: 0.1, checks: 3}
