# @package _global_
# Tune a 10-member LETKF for Lorenz-96 by gradient, from a poor first guess and with no truth
defaults:
  - lorenz96
  - override /surrogate: physical
  - override /learner: self_tuning

name: lorenz96_tuning
surrogate: {learn: {}}
system: {noise_share: 0.01}
tuning: {filter: letkf, members: 10, inflation: 1.2, half_width: 2.0}
training: {steps: 50, lanes: 3, rows: 64, warm_up: 128, noise_lr: 0.15, checks: 1}
compare: {models: [physical, learned], climate: 0}
