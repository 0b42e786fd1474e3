"""The processes of a job with trainer=ddp. The first leads: it alone reads, scores and writes.

The others follow: they wait for its orders, and do nothing but share in each training.
"""

import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist

from hybrida.app.settings import Settings
from hybrida.core.errors import InputError, check_count

_PATIENCE = timedelta(days=30)
"""How long the leader may tune and score between orders. Its death is noticed at once."""
_GRACE = 3
"""Seconds for which a follower keeps its error: most are the leader's too, to report once."""
_LOST = ("closed by peer", "reset by peer", "Broken pipe")
_FOLLOWER = "import sys; from hybrida.app.team import serve; serve(*sys.argv[1:])"

_orders: Any = None  # the group that carries them; like torch's own, one for each process


@dataclass(frozen=True)
class Place:
    """Process `rank` of `size`, which is number `local` on its node. They meet at `address`."""

    rank: int
    size: int
    local: int
    address: str


def given_place(settings: Settings) -> Place | None:
    """This process's place, if torchrun or srun has started several for one job."""
    env = os.environ
    if "TORCHELASTIC_RUN_ID" in env and int(env["WORLD_SIZE"]) > 1:
        return Place(int(env["RANK"]), int(env["WORLD_SIZE"]), int(env["LOCAL_RANK"]), "env://")
    # Without trainer=ddp, Slurm's tasks are jobs of their own.
    if (size := int(env.get("SLURM_STEP_NUM_TASKS", 1))) > 1 and _asked(settings):
        from pytorch_lightning.plugins.environments import SLURMEnvironment

        first = SLURMEnvironment.resolve_root_node_address(env["SLURM_STEP_NODELIST"])
        port = env.get("MASTER_PORT", 15000 + int(env["SLURM_JOB_ID"]) % 10000)
        address = f"tcp://{env.get('MASTER_ADDR', first)}:{port}"
        return Place(int(env["SLURM_PROCID"]), size, int(env["SLURM_LOCALID"]), address)
    return None


def _asked(settings: Settings) -> bool:
    trainer = settings["trainer"]
    return trainer.get("strategy") == "ddp" or trainer.get("devices", 1) != 1


@contextmanager
def leading(settings: Settings) -> Iterator[None]:
    """For the length of the block, lead the processes that were given, or that `settings` want."""
    place, device = given_place(settings), settings["device"]
    with ExitStack() as stack:
        if place is None and _asked(settings):
            size = check_count("trainer.devices", settings["trainer"].get("devices", 1))
            place = stack.enter_context(_started(size, device)) if size > 1 else None
        if place is None:
            yield
            return
        stack.enter_context(_joined(place, device))
        try:
            yield
        except RuntimeError as error:
            if not is_lost(error):
                raise
            notes = getattr(error, "__notes__", [])
            raise InputError(" ".join(["Another process of this job has died.", *notes])) from None
        _exchange(None)


def follow(place: Place, device: str) -> None:
    """Carry out the leader's orders until it has no more. If it dies, so does this process."""
    try:
        with _joined(place, device) as own:
            while (message := _exchange(None)) is not None:
                path, threads, task, arguments = message
                sys.path.extend(p for p in path if p not in sys.path)  # the user's own modules
                torch.set_num_threads(threads)
                try:
                    task(*arguments, own, place.rank)
                except Exception as error:
                    if not is_lost(error):
                        time.sleep(_GRACE)
                    raise
    except Exception as error:
        if is_lost(error):
            raise SystemExit(1) from None  # whoever failed has said why
        raise


def order(task: Callable[..., object], *arguments: Any) -> None:
    """Have each follower, if there are any, call `task(*arguments, its device, its rank)`."""
    if _orders is not None:
        _exchange((sys.path, torch.get_num_threads(), task, arguments))


def trainer_options(settings: Settings) -> dict[str, Any]:
    """The options of Lightning's `Trainer` for this process, which already has its one device."""
    options = {k: v for k, v in settings["trainer"].items() if k not in ("devices", "strategy")}
    if "num_nodes" in options:
        raise InputError("Leave out trainer.num_nodes: torchrun or srun gives the job its nodes.")
    if _orders is None:
        return options | ({} if _asked(settings) else settings["trainer"])
    from hybrida.learning.parallel import Joined

    return options | {"strategy": "ddp", "plugins": [Joined()]}


def serve(rank: str, size: str, address: str, device: str) -> None:
    """Be a follower that the leader has started."""

    def watch() -> None:
        os.read(0, 1)  # the leader holds the other end, however it dies
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    follow(Place(int(rank), int(size), int(rank), address), device)


@contextmanager
def _started(size: int, device: str) -> Iterator[Place]:
    """Start followers on this machine. They talk through a file and the loopback interface."""
    if torch.device(device).type == "cuda" and size > (count := torch.cuda.device_count()):
        raise InputError(f"trainer.devices={size} needs as many GPUs, and there are {count}.")
    loopback = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
    variables = ({"GLOO_SOCKET_IFNAME": loopback[0]} if loopback else {}) | dict(os.environ)
    threads = torch.get_num_threads()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, variables))
        stack.callback(torch.set_num_threads, threads)
        torch.set_num_threads(max(1, threads // size))
        address = Path(folder, "meeting").as_uri()
        for rank in range(1, size):
            # -P keeps the working folder off the path. A session of its own spares it Ctrl-C.
            command = [sys.executable, "-P", "-c", _FOLLOWER, str(rank), str(size), address, device]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
            stack.enter_context(process)
            stack.callback(process.kill)
        yield Place(0, size, 0, address)


@contextmanager
def _joined(place: Place, device: str) -> Iterator[str]:
    """Form the group, and give this process's own device."""
    global _orders
    if cuda := torch.device(device).type == "cuda":
        index = place.local % torch.cuda.device_count()  # Slurm may show each task only its own
        torch.cuda.set_device(index)
        device = f"cuda:{index}"
    backend = "nccl" if cuda else "gloo"
    dist.init_process_group(backend, place.address, rank=place.rank, world_size=place.size)
    # Lightning would choose the number of threads anew, unless it finds this variable.
    threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    try:
        _orders = dist.new_group(backend="gloo", timeout=_PATIENCE)
        with mock.patch.dict(os.environ, threads):
            yield device
    finally:
        _orders = None
        dist.destroy_process_group()


def _exchange(message: Any) -> Any:
    """The leader's `message`, in every process."""
    box = [message]
    dist.broadcast_object_list(box, 0, _orders)
    return box[0]


def is_lost(error: BaseException) -> bool:
    """Whether `error` says that another process is gone."""
    return isinstance(error, RuntimeError) and any(words in str(error) for words in _LOST)
