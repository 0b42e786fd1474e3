name: series
seed: 0
out: trained
run: null
horizon: 3
resume: false
overwrite: false
trust: false
device: cpu
dtype: float64
threads: null
compile: auto
model: null
method:
  _target_: hybrida.ETKF
  members: ${tuning.members}
  inflation: ${tuning.inflation}
  rotate: true
data:
  variables: null
  time: null
  place: null
  value: null
  error: null
  date_format: null
  day_first: null
  step: null
  duplicates: null
  missing: null
  encoding: null
  delimiter: null
  decimal: null
  header: null
  names: null
  sheet: null
  inputs: null
  inputs_path: null
  max_input_gap: null
  episode: null
  bounds:
    level:
    - 0
    - null
  angles: null
  path: waves.csv
  sample: null
  benchmark: null
  noise_std: null
  train_rows: null
  grid: null
  reject: null
  block: null
twin:
  truth: null
  times: 2000
  noise_std: 1.0
  observed: 1.0
  model_noise: null
  start_mean: 0.0
  start_std: 1.0
  spin_up: 200
  test_runs: 8
  test_times: 1000
  inputs: 0
  input_std: 1.0
  input_memory: 10.0
  lyapunov: null
system:
  ring: false
  hidden: 5
  observe: null
  n: null
  mean: null
  std: null
  form: step
  substeps: 1
  noise: diagonal
  noise_share: 0.1
  noise_length: 3.0
  obs_noise_share: 0.1
  season: []
  harmonics: 2
  trend: 0
  error: false
  stochastic: false
  choose: true
tuning:
  filter: etkf
  members: 16
  inflation: 1.0
  half_width: null
  window: 4
  background_var: null
  search:
  - model_noise
  - obs_noise
  - background_var
  rows: null
training:
  steps: 1500
  lanes: 64
  rows: 8
  warm_up: 16
  optimizer: soap
  lr: 0.01
  decay: 0.05
  noise_lr: 0.01
  clip: 1.0
  validation: 0.1
  checks: 20
  patience: null
  failures: 20
  weight_decay: 0.0
compare:
  models:
  - physical
  - learned
  - naive
  - persistence
  - autoregression
  methods: []
  seeds: null
  burn_in: 50
  leads: 3
  simulate: null
  climate: 0
  order: 25
  variants:
    physical:
      surrogate: physical
      learner: null
    learned: {}
    persistence:
      surrogate: persistence
      learner: null
tracker:
  mode: disabled
  project: hybrida
  name: null
  entity: null
  group: null
  tags: []
surrogate:
  _target_: hybrida.surrogates.MLP
  hidden:
  - 32
  - 32
  delays: 5
  form: step
  steps: 1
learner:
  objective:
    _target_: hybrida.learning.FilterLikelihood
    method:
      _target_: hybrida.ETKF
      members: ${tuning.members}
      inflation: ${tuning.inflation}
      rotate: true
  sees: observations
  method:
    _target_: hybrida.ETKF
    members: ${tuning.members}
    inflation: ${tuning.inflation}
    rotate: true
trainer:
  strategy: auto
