# @package _global_
# The two variances of a random-walk level for the Nile's flow, by exact maximum likelihood
defaults:
  - override /surrogate: persistence
  - override /learner: kalman

name: nile
dtype: float64
data: {sample: nile}
system: {mean: 1000.0, std: 1000.0, noise_share: 0.1, obs_noise_share: 0.3}
tuning: {search: []}
training: {steps: 120, rows: 100, warm_up: 0, validation: 0.0, noise_lr: 0.2, checks: 2}
compare: {models: [learned, persistence, autoregression], leads: 5}
