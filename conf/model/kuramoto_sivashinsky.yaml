# Kuramoto-Sivashinsky: a chaotic flame front on a ring
_target_: hybrida.models.KuramotoSivashinsky
n: 128
length: 100.53096491487338  # 32 pi
dt: 0.5
steps: 2
