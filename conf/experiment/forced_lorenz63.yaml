# @package _global_
# Learn Lorenz-63 and its response to two measured inputs, which push it off its usual attractor
defaults:
  - lorenz63
  - override /model: forced_lorenz63

name: forced_lorenz63
twin: {inputs: 2, input_std: 15.0, input_memory: 5.0, test_runs: 16, lyapunov: null}
system: {substeps: 3}
compare: {leads: 100, climate: 0}
