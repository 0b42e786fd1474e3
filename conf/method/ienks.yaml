# Iterative ensemble Kalman smoother
_target_: hybrida.IEnKS
members: ${tuning.members}
inflation: ${tuning.inflation}
lag: 4
shift: 1
rotate: true
