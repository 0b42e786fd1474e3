# Unscented Kalman filter
_target_: hybrida.UnscentedKalmanFilter
inflation: ${tuning.inflation}
alpha: 1.0
beta: 2.0
kappa: 0.0
