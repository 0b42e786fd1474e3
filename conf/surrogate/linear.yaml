# Dense affine map
_target_: hybrida.surrogates.Linear
delays: ${system.hidden}
form: ${system.form}
steps: ${system.substeps}
