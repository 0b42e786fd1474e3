# @package _global_
# Recover the speed of advection, starting 20% too slow
defaults:
  - advection
  - override /surrogate: physical

name: advection_speed
surrogate: {learn: {speed: 0.8}}
# One number cannot overfit, and a few held-out rows would only pick a noisier checkpoint.
training: {steps: 200, lr: 0.02, decay: 0.01, validation: 0.0, checks: 2}
