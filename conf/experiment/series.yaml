# @package _global_
# Learn a table of a few columns, given as data.path, by choosing among models
# Setting any key of the model or of its training selects the network that is described below.
defaults:
  - override /surrogate: mlp

name: series
dtype: float64
system: {choose: true, hidden: 5, form: step, noise_share: 0.1, obs_noise_share: 0.1}
tuning: {filter: etkf, members: 16, search: [model_noise, obs_noise, background_var], rows: null}
training: {steps: 1500, lanes: 64, warm_up: 16, decay: 0.05, noise_lr: 0.01, checks: 20}
