# Stochastic EnKF, with covariance localisation
_target_: hybrida.EnKF
members: ${tuning.members}
inflation: ${tuning.inflation}
localization:
  _target_: hybrida.GaspariCohn
  half_width: ${tuning.half_width}
