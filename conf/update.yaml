# Every key of `hybrida update`, with its default. docs/scaling.md explains them.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

members: null     # NetCDF files: a pattern such as 'prior/*.nc', a folder, or a list
out: outputs/${now:%Y-%m-%d_%H-%M-%S}_update
variables: null   # the fields to update; null: all that lie on a grid
grid: null        # a file with the latitudes, longitudes, levels or masks that the members lack
sea: null         # a mask that is zero on land, a list of them, or {field: mask}; false: none
land: null        # the same for masks that are zero at sea

half_width: null  # of the Gaspari-Cohn taper, in km; observations reach twice as far
inflation: 1.0    # of the members' spread, before the analysis
tile: null        # columns in one box of this side, in km, share an analysis
chunk: 8000000    # the numbers that are analysed at a time

resume: false
overwrite: false
device: cpu
threads: null

data:
  path: null        # the table of observations
  noise_std: null   # one number, or {field: number}; null: the table's own errors
  reject: null      # leave out observations this many std from the members' mean
  variables: null   # from here on: how to read the table
  value: null
  error: null
  missing: null
  encoding: null
  delimiter: null
  decimal: null
  header: null
  names: null

hydra:
  output_subdir: null
  job: {name: hybrida, chdir: false}
  run: {dir: .}
  sweep: {dir: "${out}"}
