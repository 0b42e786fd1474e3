# Lorenz-96: chaotic waves on a ring
_target_: hybrida.models.Lorenz96
n: 40
forcing: 8.0
dt: 0.05
steps: 1
