# @package _global_
# The same task as lorenz96, for a generic network with no built-in product
defaults:
  - lorenz96
  - override /surrogate: cnn

name: lorenz96_cnn
surrogate: {hidden: [16]}
training: {steps: 1200, rows: 10, warm_up: 20, lr: 0.1, decay: 0.02, noise_lr: 0.08, checks: 4}
