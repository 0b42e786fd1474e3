# @package _global_
# Learn the stiff Kuramoto-Sivashinsky flame front from noisy observations, without its equation
defaults:
  - override /model: kuramoto_sivashinsky
  - override /surrogate: semilinear

name: kuramoto
twin: {times: 3000, noise_std: 1.0, start_std: 0.1, test_runs: 4, test_times: 500}
system: {ring: true, noise: stationary, noise_length: 2.0, noise_share: 0.15}
tuning: {filter: etkf, members: 32, inflation: 1.01, rows: 800}
training: {steps: 500, lanes: 4, lr: 0.02, decay: 0.01, checks: 2}
compare: {models: [physical, learned], burn_in: 100, leads: 150}
