# Every key, with its default and its meaning, is in hybrida/workflow/config/specs.py.
defaults:
  - spec
  - _self_
  - model: null
  - surrogate: mlp
  - learner: enkf
  - method: null
  - trainer: cpu
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/${now:%Y-%m-%d_%H-%M-%S}_${name}

hydra:
  output_subdir: null
  job: {name: hybrida, chdir: false}
  run: {dir: .}
  sweep: {dir: "${out}"}
  callbacks: {claim: {_target_: hybrida.app.launch.ClaimSweep}}
