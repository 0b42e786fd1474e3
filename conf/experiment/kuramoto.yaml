# @package _global_
# Learn the stiff Kuramoto-Sivashinsky flame front from noisy observations, without its equation
defaults:
  - override /model: kuramoto_sivashinsky
  - override /surrogate: semilinear

name: kuramoto
# The equation keeps the spatial mean for ever, so all trajectories start with nearly none.
twin: {times: 3000, noise_std: 1.0, start_std: 0.001, test_runs: 4, test_times: 500}
system: {ring: true, noise: stationary, noise_length: 2.0, noise_share: 0.15}
# From the climate, a fixed inflation often fails to find the truth unless the model noise is large.
tuning: {filter: enkfn, members: 32, rows: 800}
training: {steps: 700, lanes: 4, rows: 12, warm_up: 48, lr: 0.06, decay: 0.03, noise_lr: 0.2, checks: 3}
compare: {models: [physical, learned], burn_in: 100, leads: 150}
