"""The processes of one update: one, or all that torchrun started. They share a file system."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

from torch import distributed

from hybrida.app import console
from hybrida.core.errors import InputError

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Processes:
    """This process is number `rank` of `count`. All must make the same calls, in one order."""

    rank: int = 0
    count: int = 1

    def each(self, work: Callable[[], R]) -> list[R]:
        """The result of `work` in every process. If it fails in one, it fails in all."""
        if self.count == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.count
        try:
            result = work()
        except Exception as error:
            distributed.all_gather_object(outcomes, (None, f"Process {self.rank}: {error}"))
            raise
        distributed.all_gather_object(outcomes, (result, None))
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


@contextmanager
def started() -> Iterator[Processes]:
    """Join the other processes, if there are any. Only small results pass between them."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Processes()
        return
    distributed.init_process_group("gloo", timeout=timedelta(days=1))  # shares may be uneven
    try:
        yield Processes(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
