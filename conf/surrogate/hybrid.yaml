# The physical model plus a learned correction on a ring
_target_: hybrida.surrogates.Hybrid
physics: ${model}
correction:
  _target_: hybrida.surrogates.CNN
  radius: 2
  hidden: [16]
  form: ${system.form}
