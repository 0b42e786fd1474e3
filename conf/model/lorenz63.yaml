# Lorenz-63: chaotic convection in three variables
_target_: hybrida.models.Lorenz63
sigma: 10.0
rho: 28.0
beta: 2.6666666666666665
dt: 0.01
steps: 25
