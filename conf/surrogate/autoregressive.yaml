# For a table: a linear autoregression with shrinkage, trend, season and inputs
defaults:
  - ladder

rungs: [linear, linear_trend, seasonal]
