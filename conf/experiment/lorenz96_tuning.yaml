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
training: {steps: 100, lanes: 4, rows: 12, warm_up: 36, noise_lr: 0.15, checks: 2}
compare: {models: [physical, learned], climate: 0}
