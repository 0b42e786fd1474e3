# @package _global_
# The same task as lorenz96, for a generic network with no built-in product
defaults:
  - lorenz96
  - override /surrogate: cnn

name: lorenz96_cnn
surrogate: {hidden: [24]}
training: {steps: 2000, rows: 12, warm_up: 24, lr: 0.1, decay: 0.01, noise_lr: 0.08, checks: 4}
