"""The observation term of a window's cost."""

import torch
from torch import Tensor

from hybrida.methods.method import Run
from hybrida.methods.variational.controls import Model
from hybrida.methods.variational.robust import HeavyTail
from hybrida.methods.windowed import Window
from hybrida.numerics.random import normal


def measure(model: Model, states: Tensor, times: range | list[int]) -> Tensor:
    """What is observed (..., rows, m) of `states` (..., rows, n), which stand at `times`."""
    if not model.system.observes_in_time:
        return model.measure(states, times[0])
    pairs = zip(states.unbind(-2), times, strict=True)
    return torch.stack([model.measure(x, time) for x, time in pairs], dim=-2)


class ObservationTerm:
    """The whitened departures from a window's new observations, as one vector.

    Entries that no problem in the batch observes are left out, so gaps cost nothing. With
    `members`, each of them gets observations perturbed by a draw of their error.

    Attributes:
        times: The rows that hold observations.
        present: Which (..., rows, m) of their entries were observed.
        kept: The positions (q,) of the vector's entries among the `len(times) * m` of those rows.
    """

    def __init__(
        self, run: Run, window: Window, robust: HeavyTail | None, members: int | None
    ) -> None:
        rows, self._batch, self._robust = window.observations, run.time_axis, robust
        present = torch.stack([row.present for row in rows], dim=-2)
        seen = present.reshape(-1, *present.shape[-2:]).any(0)
        seen[-1, 0] |= ~seen.any()  # a window with no observations still needs a vector
        used = seen.any(-1).nonzero().squeeze(-1).tolist()
        self._rows = [rows[i] for i in used]
        self.times = [row.time for row in self._rows]
        self.kept = seen[used].flatten().nonzero().squeeze(-1)
        self._offsets = [time - window.start for time in self.times]
        self.present = present = present[..., used, :]
        self._together = None
        if not run.system.obs_noise.varies:
            values = torch.stack([row.values for row in self._rows], dim=-2)
            self._together = run.observation(values.masked_fill(~present, torch.nan), run.start)
        self._perturbations = None
        if members is not None:
            shape = (*present.shape[:-2], members, len(rows), present.shape[-1])
            draws = normal(shape, run.y, run.generator)[..., used, :] * present.unsqueeze(-3)
            centred = draws - draws.mean(-3, keepdim=True)
            self._perturbations = self.select(centred).unsqueeze(-2)

    def __call__(self, model: Model, states: Tensor) -> Tensor:
        """The misfit (..., copies, q) of trajectories `states` (..., copies, length, n)."""
        return self.misfit(self.predict(model, states))

    def predict(self, model: Model, states: Tensor) -> Tensor:
        """What is observed (..., copies, rows, m) of `states` at `times`."""
        if len(self._offsets) < states.shape[-2]:
            states = states[..., self._offsets, :]
        return measure(model, states, self.times)

    def misfit(self, predicted: Tensor) -> Tensor:
        """The misfit (..., copies, q) of `predicted` (..., copies, rows, m)."""
        flat = predicted.flatten(self._batch, -3)  # members and copies share the observations
        if self._together is None:
            pairs = zip(self._rows, flat.unbind(-2), strict=True)
            white = torch.stack([row.departures(each, apart=True) for row, each in pairs], dim=-2)
        else:
            white = self._together.departures(flat.transpose(-3, -2), apart=True).transpose(-3, -2)
        misfit = self.select(white.reshape(predicted.shape))
        if self._perturbations is not None:
            misfit = misfit + self._perturbations
        return misfit if self._robust is None else self._robust(misfit)

    def select(self, rows: Tensor) -> Tensor:
        """The `kept` entries (..., q) of `rows` (..., rows, m)."""
        flat = rows.flatten(-2)
        return flat if len(self.kept) == flat.shape[-1] else flat.index_select(-1, self.kept)

    def log_constant(self) -> Tensor:
        """The log-density (...) of the observations where they are matched exactly."""
        zero = torch.zeros_like(self._rows[0].values[..., 0])
        if self._together is None:
            total = torch.stack([row.log_density(zero) for row in self._rows]).sum(0)
        else:
            total = self._together.log_density(zero.unsqueeze(-1)).sum(-1)
        if self._robust is None:
            return total
        return total - self.present.sum((-2, -1)) * self._robust.log_excess().to(total)
