# Linear dynamics plus the powers of a few learned projections of the state
_target_: hybrida.surrogates.Feedback
projections: 1
degree: 3
form: ${system.form}
steps: ${system.substeps}
