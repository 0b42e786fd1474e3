"""Noisy trials of a driven nonlinear oscillator, of unequal length and at uneven times."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

OSCILLATORS = {
    "Duffing": lambda x, v, u: 2 * u - 0.4 * v - x - 0.6 * x**3,
    "pendulum": lambda x, v, u: 0.8 * u - 0.35 * v - 1.5 * np.sin(x),
}
"""The acceleration of each, from its position, its velocity and the force."""


def trials(
    acceleration: Callable[..., float], count: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Each starts near rest. Only `x` is seen, with noise of 5% of the spread of its `truth`."""
    frames = []
    for trial in range(count):
        t = np.concatenate([[0], rng.uniform(0.05, 0.35, rng.integers(60, 160)).cumsum()])
        waves = np.sin(rng.uniform(0.3, 2.2, (3, 1)) * t + rng.uniform(0, 7, (3, 1)))
        force, states = rng.uniform(0.2, 0.7, 3) @ waves, [0.02 * rng.normal(size=2)]
        for gap, u in zip(np.diff(t), force, strict=False):

            def slope(_: float, state: np.ndarray, u: float = u) -> list[float]:
                return [state[1], acceleration(*state, u)]

            states.append(solve_ivp(slope, (0, gap), states[-1], rtol=1e-7, atol=1e-9).y[:, -1])
        columns = {"trial": trial, "time": t, "force": force, "truth": np.array(states)[:, 0]}
        frames.append(pd.DataFrame(columns))
    frame = pd.concat(frames, ignore_index=True)
    return frame.assign(x=frame.truth + 0.05 * frame.truth.std() * rng.normal(size=len(frame)))
