# Affine stencil on a ring
_target_: hybrida.surrogates.LinearConv
radius: 2
form: ${system.form}
steps: ${system.substeps}
