# Perceptron over all variables
_target_: hybrida.surrogates.MLP
hidden: [32, 32]
delays: ${system.hidden}
form: ${system.form}
steps: ${system.substeps}
