# @package _global_
# Learn a gridded, gappy record, given as data.path: its season, covariances and dynamics
defaults:
  - override /surrogate: field
  - override /learner: blocks

name: field
system: {obs_noise_share: 0.1}
tuning: {search: []}
training:
  {steps: 1200, rows: 8, warm_up: 0, optimizer: adam, lr: 0.02, decay: 0.3, noise_lr: 0.03, checks: 10, patience: 5}
compare:
  models: [learned, no_modes]
  burn_in: 24
  leads: 12
  variants:
    no_modes:
      surrogate: {_target_: hybrida.surrogates.Field, modes: 0, season: "${surrogate.season}"}
