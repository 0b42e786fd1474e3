"""Snow, soil and groundwater, as a few stores of water."""

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError
from hybrida.core.parameters import Positive, hold_physical


class Catchment(nn.Module):
    """A day's step of a degree-day snowpack, a soil bucket, and two linear reservoirs.

    The state (..., 4) is in millimetres of water: the slow and the fast reservoir, the soil's
    deficit, and the snow. The inputs are the day's precipitation (mm), mean temperature (deg C)
    and potential evaporation (mm). A water table or a river follows a weighted sum of the stores.

    Precipitation is snow below `freezing`, and the snow melts at `melt` mm for each degree above
    `thawing`. The soil's wetness is w = exp(-deficit / capacity). It evaporates `crop` * w times
    the potential rate, and lets a share w^`shape` of the rain and melt through. That recharge
    enters both reservoirs, which empty in `fast` and `slow` days.
    """

    freezing: Tensor
    thawing: Tensor

    def __init__(
        self,
        *,
        freezing: float = 0.0,
        thawing: float = 0.0,
        melt: float = 3.0,
        capacity: float = 200.0,
        crop: float = 1.0,
        shape: float = 4.0,
        fast: float = 15.0,
        slow: float = 150.0,
    ) -> None:
        super().__init__()
        hold_physical(self, freezing=freezing, thawing=thawing)
        self.melt, self.capacity = (
            Positive("melt", melt, True),
            Positive("capacity", capacity, True),
        )
        self.crop, self.shape = Positive("crop", crop, True), Positive("shape", shape, True)
        self.fast, self.slow = Positive("fast", fast, True), Positive("slow", slow, True)
        self.requires_grad_(False)

    def forward(self, x: Tensor, inputs: Tensor) -> Tensor:
        """The stores (..., 4) after a day with `inputs` (..., 3)."""
        if x.shape[-1] != 4 or inputs.shape[-1] != 3:
            raise InputError(
                "Catchment has 4 variables, and takes 3 inputs in this order: precipitation, "
                f"temperature, potential evaporation. It got {x.shape[-1]} and {inputs.shape[-1]}."
            )
        slow, fast, deficit, snow = x.split(1, -1)
        falling, temperature, demand = inputs.split(1, -1)
        frozen = falling * torch.sigmoid(self.freezing.to(x) - temperature)
        warmth = nn.functional.softplus(temperature - self.thawing.to(x))
        left = (snow + frozen - self.melt().to(x) * warmth).relu()
        water = falling + snow - left
        dryness = deficit.relu() / self.capacity().to(x)
        recharge = water * torch.exp(-self.shape().to(x) * dryness)
        deficit = deficit + self.crop().to(x) * demand * torch.exp(-dryness) - water + recharge
        recharge = recharge + (-deficit).relu()
        slow, fast = (
            store * torch.exp(-1 / days().to(x)) + recharge
            for store, days in ((slow, self.slow), (fast, self.fast))
        )
        return torch.cat([slow, fast, deficit.relu(), left], -1)
