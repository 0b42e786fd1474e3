# @package _global_
# One GPU
device: cuda
trainer:
  strategy: auto
