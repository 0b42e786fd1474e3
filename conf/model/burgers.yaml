# Viscous Burgers equation between two boundary values
_target_: hybrida.models.Burgers
n: 39
viscosity: 0.05
left: 0.0
right: 0.0
dt: 0.005
steps: 4
