# @package _global_
# Learn many columns, given as data.path, as the image of a few latent variables: set system.n
defaults:
  - override /surrogate: mlp

name: latent
dtype: float64
system:
  n: 4
  observe: {_target_: hybrida.surrogates.Decoder, hidden: []}
  mean: 0.0
  std: 1.0
  form: step
tuning: {filter: etkf, members: 16}
training: {steps: 400, lanes: 16, warm_up: 16, decay: 0.05, noise_lr: 0.03}
compare: {models: [learned, persistence, autoregression]}
