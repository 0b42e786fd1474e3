# Kalman smoother, extended where the system is nonlinear
_target_: hybrida.KalmanSmoother
inflation: ${tuning.inflation}
