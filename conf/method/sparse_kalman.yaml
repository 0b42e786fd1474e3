# Kalman filter for large states of which each row observes a small part
_target_: hybrida.SparseKalmanFilter
inflation: ${tuning.inflation}
