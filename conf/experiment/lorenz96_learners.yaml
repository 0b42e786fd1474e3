# @package _global_
# The task of lorenz96 for each learner, on a short budget; vary twin.observed and data.noise_std
defaults:
  - lorenz96

name: lorenz96_learners
twin: {test_runs: 4, test_times: 400}
tuning: {rows: 1000, search: [model_noise]}
training: {steps: 200, rows: 24, checks: 3}
compare:
  models: [physical, learned, var4d, em, naive]
  burn_in: 200
  climate: 0
  variants:
    var4d:
      learner: var4d
      training: {steps: 160, noise_lr: 0.1}
    em:
      learner: em
      training: {steps: 1000, lanes: 4, rows: 8, noise_lr: 0.1}
