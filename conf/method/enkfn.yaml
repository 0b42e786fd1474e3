# Finite-size EnKF-N, which finds its own inflation
_target_: hybrida.EnKFN
members: ${tuning.members}
rotate: true
