# All products of two variables, for small systems
_target_: hybrida.surrogates.Quadratic
delays: ${system.hidden}
form: ${system.form}
steps: ${system.substeps}
