# @package _global_
# Learn the closure that one-scale Lorenz-96 lacks, where the truth has fast variables too
defaults:
  - override /model: lorenz96
  - override /surrogate: bilinear

name: two_scale
model: {n: 36, forcing: 10.0}
twin:
  truth:
    _target_: hybrida.models.TwoScaleLorenz96
    slow: 36
    fast: 10
    forcing: 10.0
    dt: 0.005
    steps: 10
  times: 600  # a short record: with 5,000 rows the purely learned model draws level
  start_std: 0.1
  test_runs: 12
  test_times: 300
system: {ring: true, noise_share: 0.2}
tuning:
  {filter: denkf, members: 24, inflation: 1.01, half_width: 12.0, search: [model_noise, inflation], rows: 1500}
training: {steps: 800, checks: 4}
compare:
  models: [physical, learned, hybrid, hybrid_step, hybrid_noise, oracle]
  burn_in: 60
  leads: 100
  variants:
    hybrid:
      surrogate: closure
      system: {noise_share: 0.02}
      training: &short {steps: 200, lr: 0.005, decay: 0.02}
    hybrid_step:
      surrogate: closure
      system: {noise_share: 0.02, form: step}
      training: *short
    hybrid_noise:
      surrogate: closure
      system:
        noise:
          _target_: hybrida.StateDependent
          base: {_target_: hybrida.Diagonal, var: 0.005, learn: true}
      training: *short
    oracle:
      surrogate: closure
      learner: oracle
      system: {noise_share: 0.01}
      training: {steps: 400, lanes: 16, lr: 0.005}
