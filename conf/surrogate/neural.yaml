# For a table: a cubic differential equation plus neurons
defaults:
  - ladder

rungs: [neural]
