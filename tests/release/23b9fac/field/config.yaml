name: field
seed: 0
out: field
run: null
horizon: 10
resume: false
overwrite: false
trust: false
device: cpu
dtype: float32
threads: null
compile: false
model: null
method: &id001
  _target_: hybrida.SparseKalmanFilter
  inflation: ${tuning.inflation}
data:
  path: field.nc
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
  ring: false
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
  obs_noise_share: 0.1
tuning:
  filter: etkf
  members: 20
  inflation: 1.0
  half_width: null
  window: 4
  background_var: null
  search: []
  rows: 2000
training:
  steps: 20
  lanes: 8
  rows: 8
  warm_up: 0
  optimizer: adam
  lr: 0.02
  decay: 0.3
  noise_lr: 0.03
  clip: 1.0
  validation: 0.1
  checks: 2
  patience: 5
  failures: 20
compare:
  models:
  - learned
  - no_modes
  methods: []
  seeds: null
  burn_in: 24
  leads: 12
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
    no_modes:
      surrogate:
        _target_: hybrida.surrogates.Field
        modes: 0
        season:
          _target_: hybrida.surrogates.Season
          periods: null
          harmonics: 3
tracker:
  mode: disabled
  project: hybrida
  entity: null
  group: null
  tags: []
surrogate:
  _target_: hybrida.surrogates.Field
  modes: 2
  season:
    _target_: hybrida.surrogates.Season
    periods: null
    harmonics: 3
learner:
  objective:
    _target_: hybrida.learning.BlockLikelihood
    values: 500
  sees: observations
  method: *id001
trainer:
  strategy: auto
