# @package _global_
# Learn Lorenz-96 from noisy observations of half its variables
defaults:
  - override /model: lorenz96
  - override /surrogate: bilinear

name: lorenz96
twin: {times: 5000, noise_std: 1.0, observed: 0.5, start_mean: 2.3, test_times: 1200, lyapunov: 1.67}
system: {ring: true}
tuning: {filter: denkf, members: 24, inflation: 1.01, half_width: 12.0}
training: {steps: 360, rows: 14, warm_up: 24, noise_lr: 0.2, validation: 0.05, checks: 6}
compare: {burn_in: 400, leads: 160, climate: 400}
