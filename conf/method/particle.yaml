# Regularised particle filter; it needs far more members than an ensemble Kalman filter
_target_: hybrida.ParticleFilter
members: 3000
resampling: systematic
threshold: 0.3
jitter: 0.7
kernel: gaussian
gradient: pathwise
