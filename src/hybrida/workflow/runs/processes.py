"""The processes of one job, which torchrun, srun or the first of them has started.

In an update they all run the same code. In a training the first leads: it alone reads, scores and
writes, and the others wait for its orders.
"""

import os
import pickle
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import torch
import torch.distributed as dist

from hybrida.core.errors import InputError, check_count
from hybrida.workflow.runs import console

T = TypeVar("T")
R = TypeVar("R")

_PATIENCE = timedelta(days=30)
"""How long one process may work while the others wait. Its death is noticed at once."""
_GRACE = 3
"""Seconds for which a follower keeps its error: most are the leader's too, to report once."""
_LOST = ("closed by peer", "reset by peer", "Broken pipe")
_INTERACTIVE_STEP = "4294967290"
_FOLLOWER = "import sys; from hybrida.workflow.runs.processes import serve; serve(*sys.argv[1:])"


@dataclass(frozen=True)
class Place:
    """Process `rank` of `size`, which is number `local` on its node. They meet at `address`."""

    rank: int
    size: int
    local: int
    address: str


@dataclass(frozen=True)
class Processes:
    """This process is number `rank` of `count`. All must make the same calls, in one order."""

    rank: int = 0
    count: int = 1
    group: Any = None

    def each(self, work: Callable[[], R]) -> list[R]:
        """The result of `work` in every process. If it fails in one, it fails in all."""
        if self.count == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.count
        try:
            result = work()
        except Exception as error:
            dist.all_gather_object(outcomes, (None, f"Process {self.rank}: {error}"), self.group)
            raise
        dist.all_gather_object(outcomes, (result, None), self.group)
        if failures := [failure for _, failure in outcomes if failure]:
            raise InputError(failures[0])
        return [result for result, _ in outcomes]

    def first(self, work: Callable[[], R]) -> R:
        """The result of `work`, which the first process does for all."""
        result: Any = self.each(lambda: None if self.rank else work())[0]
        return result

    def map(self, title: str, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """The result of `work` for each of `items`, which the processes take in turn."""
        own = items[self.rank :: self.count]

        def share() -> list[R]:
            if self.rank:
                return [work(item) for item in own]
            results = []
            with console.progress(title, len(own)) as bar:
                for item in own:
                    results.append(work(item))
                    bar.advance(1)
            return results

        shares = self.each(share)
        return [shares[i % self.count][i // self.count] for i in range(len(items))]

    def order(self, task: Callable[..., object], *arguments: Any) -> None:
        """Have each follower, if there are any, call `task(*arguments, its device, its rank)`."""
        if self.count > 1:  # a module that a script or a notebook defines is sent with its code
            self.first(
                lambda: (sys.path, torch.get_num_threads(), cloudpickle.dumps((task, arguments)))
            )


def wanted(trainer: Mapping[str, Any]) -> bool:
    """Whether these options of a `Trainer` ask for several processes."""
    return trainer.get("strategy") == "ddp" or trainer.get("devices", 1) != 1


def given_place(asked: bool) -> Place | None:
    """This process's place, among those of torchrun; or of srun, if several are `asked` for."""
    env = os.environ
    if ("TORCHELASTIC_RUN_ID" in env or (asked and "RANK" in env)) and int(
        env.get("WORLD_SIZE", 1)
    ) > 1:
        return Place(
            int(env["RANK"]), int(env["WORLD_SIZE"]), int(env.get("LOCAL_RANK", 0)), "env://"
        )
    # Otherwise Slurm's tasks are jobs of their own. An interactive shell is one task, whatever
    # the size of its allocation.
    shell = "SLURM_PTY_PORT" in env or env.get("SLURM_STEP_ID") == _INTERACTIVE_STEP
    if (size := int(env.get("SLURM_STEP_NUM_TASKS", 1))) > 1 and asked and not shell:
        from pytorch_lightning.plugins.environments import SLURMEnvironment

        first = SLURMEnvironment.resolve_root_node_address(env["SLURM_STEP_NODELIST"])
        port = env.get("MASTER_PORT", 15000 + int(env["SLURM_JOB_ID"]) % 10000)
        address = f"tcp://{env.get('MASTER_ADDR', first)}:{port}"
        return Place(int(env["SLURM_PROCID"]), size, int(env["SLURM_LOCALID"]), address)
    return None


@contextmanager
def leading(trainer: Mapping[str, Any] | None, device: str) -> Iterator[Processes]:
    """For the length of the block, lead the processes that were given, or that `trainer` wants."""
    with ExitStack() as stack:
        place = None if trainer is None else given_place(wanted(trainer))
        if place is None and trainer is not None and wanted(trainer):
            size = check_count("trainer.devices", trainer.get("devices", 1))
            place = stack.enter_context(_started(size, device)) if size > 1 else None
        processes, _ = stack.enter_context(joined(place, device))
        try:
            yield processes
        except RuntimeError as error:
            if not is_lost(error):
                raise
            notes = getattr(error, "__notes__", [])
            raise InputError(" ".join(["Another process of this job has died.", *notes])) from None
        processes.first(_nothing)


def _nothing() -> Any:
    """The order to stop; and what a follower gives in place of an order."""


def follow(place: Place, device: str) -> None:
    """Carry out the leader's orders until it has no more. If it dies, so does this process."""
    try:
        with joined(place, device) as (processes, own):
            while (message := processes.first(_nothing)) is not None:
                path, threads, order = message
                sys.path.extend(p for p in path if p not in sys.path)  # the user's own modules
                torch.set_num_threads(threads)
                try:
                    task, arguments = pickle.loads(order)
                    task(*arguments, own, place.rank)
                except Exception as error:
                    if not is_lost(error):
                        time.sleep(_GRACE)
                    raise
    except Exception as error:
        if is_lost(error):
            raise SystemExit(1) from None  # whoever failed has said why
        raise


def trainer_options(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """The options of Lightning's `Trainer` for this process, which already has its one device."""
    options = {k: v for k, v in trainer.items() if k not in ("devices", "strategy")}
    if "num_nodes" in options:
        raise InputError("Leave out trainer.num_nodes: torchrun or srun gives the job its nodes.")
    if not (dist.is_available() and dist.is_initialized()):
        return options if wanted(trainer) else dict(trainer)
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
        stack.enter_context(environment(**variables))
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
def joined(place: Place | None, device: str) -> Iterator[tuple[Processes, str]]:
    """Form the group of `place`, if there is one. Also gives this process's own device."""
    if place is None:
        yield Processes(), device
        return
    if cuda := torch.device(device).type == "cuda":
        index = place.local % torch.cuda.device_count()  # Slurm may show each task only its own
        torch.cuda.set_device(index)
        device = f"cuda:{index}"
    backend = "nccl" if cuda else "gloo"
    dist.init_process_group(backend, place.address, rank=place.rank, world_size=place.size)
    try:
        group = dist.new_group(backend="gloo", timeout=_PATIENCE)
        # Lightning would choose the number of threads anew, unless it finds this variable.
        with environment(OMP_NUM_THREADS=str(torch.get_num_threads())):
            yield Processes(place.rank, place.size, group), device
    finally:
        dist.destroy_process_group()


@contextmanager
def environment(**variables: str) -> Iterator[None]:
    """Set these `variables` for the block. Afterwards the whole environment is as it was."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def is_lost(error: BaseException) -> bool:
    """Whether `error` says that another process is gone."""
    return isinstance(error, RuntimeError) and any(words in str(error) for words in _LOST)
