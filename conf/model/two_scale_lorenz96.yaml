# Two-scale Lorenz-96: slow waves coupled to fast ones
_target_: hybrida.models.TwoScaleLorenz96
slow: 36
fast: 10
forcing: 10.0
dt: 0.005
steps: 10
