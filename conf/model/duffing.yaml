# Duffing oscillator: a forced mass on a stiffening spring
_target_: hybrida.models.Duffing
frequency: 1.0
damping: 0.1
hardening: 1.0
held: true
dt: 0.5
steps: 2
