# Extended Kalman filter with a covariance of low rank
_target_: hybrida.ReducedRankFilter
rank: 30
inflation: ${tuning.inflation}
