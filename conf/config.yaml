# Every key, with its default. An experiment changes some; docs/configuration.md explains them.
defaults:
  - _self_
  - model: null
  - surrogate: mlp
  - learner: enkf
  - method: null
  - trainer: cpu
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: run
seed: 0
out: outputs/${now:%Y-%m-%d_%H-%M-%S}_${name}
run: null         # the folder of a trained run, for assimilate and forecast
horizon: 10       # rows to forecast
resume: false
overwrite: false
trust: false      # let a stored run name code outside hybrida
device: cpu
dtype: float32
threads: null     # null: one for small states, where more only slow each other, else all
compile: auto     # true, false, or auto: where a filter has cycles enough to repay the compiling

model: null       # the physical model, if there is one
method: null      # null: the learner's own, or the one that the run was trained for

data:
  path: null
  sample: null      # a file that ships with hybrida: laser or nile
  noise_std: null   # one number, or one for each variable; null: the twin's, the file's, or learned
  train_rows: null  # later rows are kept for testing; null: a fifth for compare, none for train
  grid: null        # the state's grid, for stations off it: {x: [first, last, count]}; null: the run's
  reject: null      # assimilate and forecast reject observations this many std from the forecast
  block: null       # rows that they take between checkpoints; null: 1000, or fewer if large
  variables: null   # from here on: how to read the file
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

twin:               # simulated observations, used when there is no file
  truth: null       # a model other than the physical one; its first variables are observed
  times: 2000
  noise_std: 1.0
  observed: 1.0     # the share of the variables that is seen, drawn afresh at each time
  model_noise: null
  start_mean: 0.0
  start_std: 1.0
  spin_up: 200
  test_runs: 8
  test_times: 1000
  lyapunov: null    # the leading exponent, to give valid time in Lyapunov times

system:
  ring: false           # whether the variables lie on a circle
  hidden: 0             # state variables beyond the observed ones
  observe: null         # an observation operator; null: the state's first variables
  n: null               # the state's size under such an operator
  mean: null            # the state's climate; null: that of the observations
  std: null
  form: tendency        # of the surrogate: tendency or step
  substeps: 1           # its integration steps from one row to the next
  noise: diagonal       # of the model: diagonal, dense, stationary, or any covariance by _target_
  noise_share: 0.3      # its first standard deviation, over the state's
  noise_length: 3.0     # its first correlation length in cells, if stationary
  obs_noise_share: 0.3  # the first guess at an unknown observation error, over the data's spread

tuning:
  filter: etkf      # the method that the enkf learner trains through
  members: 20
  inflation: 1.0
  half_width: null
  window: 4
  background_var: null  # null: a twentieth of the state's variance
  search: [model_noise, obs_noise, inflation, background_var]
  rows: 2000        # the search scores at most this many rows; null: the held-out ones, at least 200

training:
  steps: 1000
  lanes: 8
  rows: 8
  warm_up: 32
  optimizer: soap
  lr: 0.01
  decay: 0.003
  noise_lr: 0.1
  clip: 1.0
  validation: 0.1
  checks: 10
  patience: null
  failures: 20

compare:
  models: [physical, learned, naive, persistence, autoregression]
  methods: []       # further methods, beside `method`
  seeds: null       # null: only `seed`
  burn_in: 50       # rows that are assimilated before the scoring starts
  leads: 20
  climate: 0        # rows of free run for the long-run scores of a twin; 0 leaves them out
  order: 25         # of the autoregression
  variants:         # what each name in `models` changes
    physical: {surrogate: physical, learner: null}
    learned: {}
    persistence: {surrogate: persistence, learner: null}

tracker:
  mode: ${oc.env:WANDB_MODE,offline}
  project: hybrida
  entity: null
  group: null       # null: a sweep's folder name
  tags: []

hydra:
  output_subdir: null
  job: {name: hybrida, chdir: false}
  run: {dir: .}
  sweep: {dir: "${out}"}
  callbacks: {claim: {_target_: hybrida.app.launch.ClaimSweep}}
