# Anharmonic oscillator: a particle in a double well
_target_: hybrida.models.AnharmonicOscillator
omega: 0.035
anharmonicity: 0.0003
dt: 1.0
steps: 25
