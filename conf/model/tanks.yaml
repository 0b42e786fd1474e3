# Two water tanks in cascade, filled by a pump
_target_: hybrida.models.CascadedTanks
dt: 4.0
steps: 1
