# @package _global_
# Learn Lorenz-63 and its response to two measured inputs, which push it off its usual attractor
defaults:
  - lorenz63
  - override /model: forced_lorenz63

name: forced_lorenz63
twin: {inputs: 2, input_std: 15.0, input_memory: 5.0, lyapunov: null}
training: {steps: 800}
compare: {climate: 0}
