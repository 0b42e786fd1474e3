# ESMDA, for inverse problems only: called from Python as method(forward, ensemble, y, obs_noise)
_target_: hybrida.ESMDA
steps: 4
bounds: null
