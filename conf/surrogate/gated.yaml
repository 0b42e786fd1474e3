# Layers of stores that follow the inputs, in system.hidden variables; for driven records
_target_: hybrida.surrogates.Gated
