# @package _global_
# Learn linear advection from noisy observations of a quarter of the cells
defaults:
  - override /model: advection
  - override /surrogate: linear_conv

name: advection
model: {n: 50, damping: 0.005}
twin:
  times: 2000
  noise_std: 0.3
  observed: 0.25
  model_noise:
    _target_: hybrida.Stationary
    geometry: {_target_: hybrida.Ring, n: "${model.n}"}
    length: 4.0
    var: 0.01
  start_std: 0.0
  spin_up: 400
  test_times: 400
system: {ring: true, form: step, noise: stationary, noise_length: 2.0}
tuning: {filter: denkf, members: 30, half_width: 10.0}
training: {steps: 400, lr: 0.05, decay: 0.01}
compare: {leads: 100}
