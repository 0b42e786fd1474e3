# Periodic convolutional network, with no built-in products
_target_: hybrida.surrogates.CNN
radius: 2
hidden: [32]
form: ${system.form}
steps: ${system.substeps}
