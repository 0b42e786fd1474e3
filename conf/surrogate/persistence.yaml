# Nothing changes: the baseline
_target_: hybrida.Identity
