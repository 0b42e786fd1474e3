# Ekman layer: the wind-driven current in the upper ocean, in metres and seconds
_target_: hybrida.models.Ekman
levels: 20
depth: 40.0
diffusion: 0.02
drag: 1.5e-6
wind: [10.0, 10.0]
coriolis: 1.2e-4
dt: 3600.0
steps: 1
