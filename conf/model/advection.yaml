# Linear advection on a ring
_target_: hybrida.models.Advection
n: 100
speed: 1.0
dt: 1.0
steps: 1
damping: 0.0
