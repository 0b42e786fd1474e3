# Recharge oscillator of El Nino, with seasonal rates; further variables only decay
_target_: hybrida.models.RechargeOscillator
n: 2
harmonics: 1
