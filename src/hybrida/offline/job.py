"""One update from start to end. Under torchrun every process runs all of this."""

import json
import os
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path

import pandas as pd
import torch
import yaml

from hybrida.core.atomic import atomically
from hybrida.core.capacity import check_device
from hybrida.core.errors import InputError, check_count
from hybrida.data.names import select, some
from hybrida.data.options import listed
from hybrida.offline import innovations
from hybrida.offline.chunks import Scheme
from hybrida.offline.folder import REPORTS, SCRATCH, UpdateFolder
from hybrida.offline.members import find_members, short_names
from hybrida.offline.model_state import ModelState
from hybrida.offline.observations import read_observations
from hybrida.offline.operators import observation_operator
from hybrida.offline.passes import Passes
from hybrida.offline.spec import UpdateSpec, path_of
from hybrida.workflow.runs import console, output
from hybrida.workflow.runs.processes import Processes, given_place, joined

_SUSPECT = 10


def update(spec: UpdateSpec, fresh: bool = False) -> None:
    """Update the members. With `fresh`, an `out` that is taken gives way to out_2, and so on."""
    if spec.threads is not None:
        torch.set_num_threads(check_count("threads", spec.threads))
    check_device(spec.device)
    place = given_place(asked="RANK" in os.environ)
    with joined(place, spec.device) as (processes, device), ExitStack() as held:
        plan, out = _Update(spec, processes, torch.device(device)), Path(spec.out)
        plan.carry_out(processes.first(lambda: output.fresh(out)) if fresh else out, held)


class _Update:
    """Reads the first member and the observations, and plans the work, before it writes a thing."""

    def __init__(self, spec: UpdateSpec, processes: Processes, device: torch.device) -> None:
        self.spec, self.processes, self.device = spec, processes, device
        self.scheme = Scheme(spec.half_width, spec.inflation, spec.tile, spec.chunk)
        self.members = find_members(spec.members)
        self.sources = list(dict.fromkeys(member.path for member in self.members))
        grid = None if spec.grid is None else path_of(spec.grid)
        state = ModelState(self.members[0], grid, spec.sea, spec.land)
        names = select(listed(spec.variables), state.names, "variables", "") or state.names

        path = path_of(spec.data.path)
        self.inputs = [*self.sources, path, *([grid] if grid else [])]
        table = read_observations(path, state.names, spec.data.noise_std, spec.data.options())
        self.rows, seen = table.rows.assign(status=""), set(table.rows["variable"])
        fields = state.fields([name for name in state.names if name in names or name in seen])
        self.updated, self.operators = [field for field in fields if field.name in names], {}
        for field in fields:
            if field.name in seen:
                self.operators[field], status = observation_operator(field, table)
                self.rows.loc[self.rows["variable"] == field.name, "status"] = status
        places = innovations.places(self.rows)
        self.chunks = self.scheme.cut(self.updated, len(self.members), places)
        if not self.chunks:
            raise InputError(
                f"No sea cell of {some(names)} is within reach of an observation. Raise "
                "half_width, which is in km."
            )
        self.size = sum(int(field.sea.sum()) for field in self.updated)
        self._say(
            f"{len(self.members)} members of {self.size:,} variables ({some(names)}), and "
            f"{len(self.rows):,} observations."
        )
        for note in table.notes:
            self._say(f"  note: {note}")

    def carry_out(self, out: Path, held: ExitStack) -> None:
        """Claim `out` for as long as `held` lasts, and fill it."""
        spec, size = self.spec, sum(path.stat().st_size for path in self.sources)
        parts = (self.members, self.updated, self.chunks, self.operators, len(self.rows))
        passes = Passes(*parts, out / SCRATCH)
        copy = len(self.members) * passes.starts[-1]
        names, room = short_names(self.sources), copy + max(copy, size)
        folder = UpdateFolder(out, names, self.inputs, spec.decisive(), room)
        claim = folder.claimed(spec.resume, spec.overwrite)
        if (found := self.processes.first(lambda: held.enter_context(claim))) == "finished":
            return self._say(f"{console.short(out)} is already finished.")
        try:
            rows, clipped = self._work(passes, folder, found is None)
            self.processes.first(lambda: self._publish(rows, clipped, folder))
        except (KeyboardInterrupt, OSError) as error:
            output.advise_resuming(error, out)
            raise

    def _work(self, passes: Passes, folder: UpdateFolder, new: bool) -> tuple[pd.DataFrame, int]:
        processes = self.processes
        try:
            processes.map("Reading members", passes.split, range(len(self.members)))
            before = passes.predicted("before")
            rows = self._screened(innovations.with_moments(self.rows, "forecast", before))
            observed = innovations.observed(rows, before)
        except InputError:
            if new and not processes.rank:  # once the input is mended, this work is of no use
                with suppress(OSError):
                    folder.discard()
            raise
        del before
        processes.map(
            "Analysing chunks",
            lambda index: passes.analyse(index, self.scheme, observed, self.device),
            range(len(self.chunks)),
        )
        processes.first(passes.drop_priors)
        files = list(zip(self.sources, map(folder.ready, folder.names), strict=True))
        clipped = processes.map("Writing members", lambda pair: passes.join(*pair), files)
        return innovations.with_moments(rows, "analysis", passes.predicted("after")), sum(clipped)

    def _screened(self, rows: pd.DataFrame) -> pd.DataFrame:
        reject = self.spec.data.reject
        far = innovations.far(rows, reject or _SUSPECT, self.scheme.inflation)
        if reject is not None:
            return rows.assign(status=rows["status"].mask(far, "rejected"))
        if far.any() and not self.processes.rank:
            console.note(
                f"{far.sum():,} observations lie over {_SUSPECT} standard deviations from the "
                f"members, the first at {rows.index.name} {rows.index[far][0]}. They are used. "
                "Check their units and the land mask, or set data.reject."
            )
        return rows

    def _publish(self, rows: pd.DataFrame, clipped: int, folder: UpdateFolder) -> None:
        if folder.current_digest() != folder.digest:
            raise InputError("An input changed during the update. Repeat it with overwrite=true.")
        metrics = {"members": len(self.members), "variables": self.size, "clipped": clipped}
        scores = innovations.scores(rows)
        config = yaml.safe_dump(asdict(self.spec) | {"out": str(folder.path)}, sort_keys=False)
        texts = (config, rows.to_csv(), json.dumps(metrics | scores, indent=2))
        for name, text in zip(REPORTS, texts, strict=True):
            with atomically(folder.ready(name)) as draft:
                draft.write_text(text, encoding="utf-8")
        folder.commit()
        console.table(innovations.table(rows, scores))
        if reasons := innovations.reasons(rows):
            console.say(f"Left out: {reasons}. innovations.csv says which.")
        if clipped:
            console.note(
                f"{clipped:,} values were clipped to their variable's packed or valid range."
            )
        console.say(f"Results: {console.short(folder.path)}")

    def _say(self, text: str) -> None:
        if not self.processes.rank:
            console.say(text)
