# For a table: a cubic differential equation that keeps few terms
defaults:
  - ladder

rungs: [polynomial]
