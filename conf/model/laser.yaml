# A single-mode laser: Lorenz's equations, with a time scale to fit
_target_: hybrida.models.Laser
sigma: 2.0
rho: 15.0
beta: 0.25
speed: 0.4
dt: 0.5
steps: 2
