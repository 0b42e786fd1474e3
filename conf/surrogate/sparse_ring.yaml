# Polynomial stencil on a ring, which keeps few terms and prints its equation
defaults:
  - sparse

radius: 2
