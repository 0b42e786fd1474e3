"""What training on several processes needs beyond Lightning's DDP. With one, it changes nothing."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import ClusterEnvironment, LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch import Tensor, nn

from hybrida.core.errors import InputError


class Joined(LightningEnvironment):
    """Processes that have already formed their group, and have each chosen one device."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def world_size(self) -> int:
        return dist.get_world_size()

    def global_rank(self) -> int:
        return dist.get_rank()

    def set_global_rank(self, rank: int) -> None:
        pass

    def local_rank(self) -> int:
        return 0  # the index into this process's own list of devices


def with_strategy(options: dict[str, Any]) -> dict[str, Any]:
    """The `options` of a `Trainer`, with the strategy that their devices call for."""
    strategy, devices = options.get("strategy", "auto"), options["devices"]
    if not isinstance(strategy, str):
        return options
    one = devices == 1 or (isinstance(devices, list | tuple) and len(devices) == 1)
    if strategy == "auto" and one and options.get("num_nodes", 1) == 1:
        # Otherwise Lightning takes each task of a Slurm job for a part of this training.
        plugins = options.get("plugins", [])
        chosen = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
        return options if chosen else options | {"plugins": [*plugins, LightningEnvironment()]}
    if strategy not in ("auto", "ddp"):
        raise InputError(
            f"strategy must be auto or ddp, not {strategy!r}. For several processes, run a script "
            "or the command line: a notebook cannot start them."
        )
    # The buffers hold the record, so they are sent once and not at every step.
    return options | {"strategy": DDPStrategy(broadcast_buffers=False)}


def whole_graphs(processes: int) -> AbstractContextManager[Any]:
    """Stop `torch.compile` from splitting a graph for DDP: a compiled cycle must be one graph."""
    if processes == 1:
        return nullcontext()
    from torch._dynamo import config

    return config.patch(optimize_ddp=False)


def share_buffers(module: nn.Module) -> None:
    """Give every process the first one's buffers: an unseeded script draws its own in each."""
    for buffer in module.buffers():
        if buffer.numel():
            dist.broadcast(buffer, 0)


def lanes_of(rank: int, processes: int, lanes: int) -> slice:
    """The lanes of the process `rank`. One too many to get its own repeats another's."""
    return slice(rank % lanes, None, processes)


def weight_of(rank: int, processes: int, counts: Tensor) -> Tensor:
    """The factor on a process's mean loss, given the `counts` (lanes,) of observed values.

    With it, DDP's average over the processes is the mean over all the values.
    """
    counts = torch.where(counts.any(), counts, 1).double()
    return counts[rank::processes].sum() * processes / counts.sum()


def warn_if_idle(processes: int, lanes: int) -> None:
    """Say so if some processes have nothing of their own to do."""
    if lanes < processes:
        warnings.warn(
            f"Only {lanes} of the {processes} processes can have a lane, so the others add no "
            "speed. A short record, a system that takes the row's number, and the online and "
            "blocks learners limit the lanes.",
            stacklevel=2,
        )
