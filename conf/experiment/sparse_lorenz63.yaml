# @package _global_
# Find the equations of Lorenz-63 among 30 terms, from noisy observations of two variables at a time
defaults:
  - override /model: lorenz63
  - override /surrogate: sparse

name: sparse_lorenz63
model: {dt: 0.02, steps: 5}
surrogate: {names: [x, y, z], dt: 0.03333333333333333, steps: 3}
twin:
  times: 8000
  noise_std: 0.5
  observed: 0.67
  start_mean: [1.5, -1.5, 25.0]
  test_runs: 16
  test_times: 200
  lyapunov: 0.906
tuning: {filter: etkf, members: 8, inflation: 1.01, search: [model_noise]}
system: {noise_share: 0.2}
training: {steps: 340, lanes: 128, rows: 4, warm_up: 12, lr: 0.02, decay: 0.01, noise_lr: 0.2, checks: 5}
compare: {models: [physical, learned], burn_in: 40, leads: 100}
