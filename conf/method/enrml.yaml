# Subspace EnRML, for inverse problems only: called from Python, like ESMDA
_target_: hybrida.EnRML
iterations: 20
step: 1.0
bounds: null
