# @package _global_
# The same task as lorenz96, for a generic network with no built-in product
defaults:
  - lorenz96
  - override /surrogate: cnn

name: lorenz96_cnn
surrogate: {hidden: [16]}
tuning: {members: 24}
training: {steps: 800, lr: 0.02, decay: 0.02}
