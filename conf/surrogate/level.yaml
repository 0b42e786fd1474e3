# For a table: a wandering level, with trend and season
defaults:
  - ladder

rungs: [level, trend]
