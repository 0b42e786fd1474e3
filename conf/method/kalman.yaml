# Kalman filter, extended where the system is nonlinear
_target_: hybrida.KalmanFilter
inflation: ${tuning.inflation}
