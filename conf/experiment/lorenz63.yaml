# @package _global_
# Learn Lorenz-63 from noisy observations that lie far apart in time
defaults:
  - override /model: lorenz63
  - override /surrogate: quadratic

name: lorenz63
twin:
  times: 4000
  noise_std: 1.4142135623730951
  start_mean: [1.5, -1.5, 25.0]
  spin_up: 40
  test_runs: 32
  test_times: 400
  lyapunov: 0.906
system: {substeps: 6, noise_share: 0.5}
tuning: {filter: etkf, members: 20, inflation: 1.01, window: 2}
training: {steps: 500, lanes: 32, rows: 6, warm_up: 18, lr: 0.05, decay: 0.02}
compare: {burn_in: 64, leads: 60, climate: 200}
