# @package _global_
# Recover the speed of advection, starting 20% too slow
defaults:
  - advection
  - override /surrogate: physical

name: advection_speed
surrogate: {learn: {speed: 0.8}}
training: {steps: 200, lr: 0.02, decay: 0.01}
