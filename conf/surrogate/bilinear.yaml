# Stencil network on a ring, with products of neighbours
_target_: hybrida.surrogates.Bilinear
radius: 2
form: ${system.form}
steps: ${system.substeps}
