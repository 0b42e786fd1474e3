# For stiff fields on a ring: a learned rate for each wave, integrated exactly, plus a stencil
_target_: hybrida.surrogates.Semilinear
terms: 8
steps: ${system.substeps}
local:
  _target_: hybrida.surrogates.Polynomial  # whose basis copes with neighbours that are nearly equal
  radius: 2
  threshold: null
