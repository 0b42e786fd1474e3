# Carry the weights in the ensemble, and update them as the observations arrive; for few weights
objective:
  _target_: hybrida.learning.Online
  method: ${tuning.filter}
  members: 48
  spread: 0.02
  drift: 0.004
  settle: 500
sees: observations
method: ${tuning.filter}
