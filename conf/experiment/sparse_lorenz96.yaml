# @package _global_
# Find the equation of Lorenz-96 among 21 terms, from noisy observations of half its variables
defaults:
  - lorenz96
  - override /surrogate: sparse_ring

name: sparse_lorenz96
twin: {times: 3000, test_runs: 4, test_times: 300}
tuning: {search: [model_noise], rows: 800}
training: {steps: 400, lanes: 4, rows: 8, warm_up: 32, lr: 0.02, decay: 0.01, noise_lr: 0.1, checks: 5}
compare: {models: [physical, learned], burn_in: 100, climate: 0}
