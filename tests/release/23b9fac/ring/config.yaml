name: run
seed: 0
out: ring
run: null
horizon: 10
resume: false
overwrite: false
trust: false
device: cpu
dtype: float64
threads: null
compile: false
model: null
method: &id001
  _target_: hybrida.DEnKF
  members: ${tuning.members}
  inflation: ${tuning.inflation}
  localization:
    _target_: hybrida.GaspariCohn
    half_width: ${tuning.half_width}
data:
  path: ring.csv
  sample: null
  noise_std: null
  train_rows: null
  grid: null
  reject: null
  block: null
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
  lyapunov: null
system:
  ring: true
  hidden: 0
  observe: null
  n: null
  mean: null
  std: null
  form: tendency
  substeps: 1
  noise: diagonal
  noise_share: 0.3
  noise_length: 3.0
  obs_noise_share: 0.3
tuning:
  filter: denkf
  members: 8
  inflation: 1.0
  half_width: 3
  window: 4
  background_var: null
  search: []
  rows: 2000
training:
  steps: 20
  lanes: 2
  rows: 8
  warm_up: 4
  optimizer: soap
  lr: 0.01
  decay: 0.003
  noise_lr: 0.1
  clip: 1.0
  validation: 0.1
  checks: 2
  patience: null
  failures: 20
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
  leads: 20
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
  entity: null
  group: null
  tags: []
surrogate:
  _target_: hybrida.surrogates.Bilinear
  radius: 2
  form: tendency
  steps: 1
learner:
  objective:
    _target_: hybrida.learning.FilterLikelihood
    method:
      _target_: hybrida.DEnKF
      members: ${tuning.members}
      inflation: ${tuning.inflation}
      localization:
        _target_: hybrida.GaspariCohn
        half_width: ${tuning.half_width}
  sees: observations
  method: *id001
trainer:
  strategy: auto
