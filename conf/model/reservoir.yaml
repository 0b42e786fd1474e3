# Oil reservoir under water flooding: one injector and four producers
_target_: hybrida.models.Reservoir
shape: [16, 16]
log_permeability: 0.0
viscosity_ratio: 2.0
dt: 0.025
