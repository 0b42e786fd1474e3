# @package _global_
# Recover the forcing of Lorenz-96, starting from 6 where the truth has 8
defaults:
  - lorenz96
  - override /surrogate: physical

name: lorenz96_forcing
surrogate: {learn: {forcing: 6.0}}
training: {steps: 400, rows: 24, lr: 0.1, decay: 0.01, checks: 10}
compare: {climate: 0}
