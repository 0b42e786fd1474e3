# Quasi-geostrophic double gyre: a wind-driven ocean with a jet and eddies
_target_: hybrida.models.QuasiGeostrophic
size: 129
dt: 1.25
steps: 4
froude: 1600.0
advection: 1.0e-5
friction: 2.0e-12
