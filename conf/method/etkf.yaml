# Ensemble transform Kalman filter
_target_: hybrida.ETKF
members: ${tuning.members}
inflation: ${tuning.inflation}
rotate: true
