# @package _global_
# Predict the measured intensity of a chaotic laser
defaults:
  - series

name: laser
data: {sample: laser, train_rows: 8000}
compare: {leads: 50}
