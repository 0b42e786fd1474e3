# The keys of `hybrida update` are those of UpdateSpec, and docs/scaling.md explains them.
defaults:
  - update_spec
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/${now:%Y-%m-%d_%H-%M-%S}_update

hydra:
  output_subdir: null
  job: {name: hybrida, chdir: false}
  run: {dir: .}
  sweep: {dir: "${out}"}
