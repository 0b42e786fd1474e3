# Learn the inflation, half-width or background of `method` as well, and keep them in the run
objective:
  _target_: hybrida.learning.SelfTuning
  method: null  # null: the job's method
  learn: null   # some of inflation, half_width and background_var; null: all that it has
  lead: 2
background: null  # its structure: diagonal, dense or stationary; null: as tuning.background_var
sees: observations
method: ${tuning.filter}
