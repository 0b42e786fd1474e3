# Lorenz-63, pushed by up to three inputs
_target_: hybrida.models.ForcedLorenz63
sigma: 10.0
rho: 28.0
beta: 2.6666666666666665
gain: 1.0
dt: 0.01
steps: 25
