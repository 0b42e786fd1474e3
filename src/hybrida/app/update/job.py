"""One update from start to end. Under torchrun every process runs all of this."""

import json
import os
from contextlib import ExitStack, suppress
from pathlib import Path

import pandas as pd
import torch
import yaml
from omegaconf import DictConfig

from hybrida.app import claims, console
from hybrida.app.update import innovations
from hybrida.app.update.chunks import Scheme
from hybrida.app.update.folder import REPORTS, UpdateFolder
from hybrida.app.update.passes import Passes
from hybrida.app.update.processes import Processes, started
from hybrida.app.update.settings import Settings, decisive, path_of, prepare_device, resolve
from hybrida.core.atomic import atomically
from hybrida.core.errors import InputError
from hybrida.data.members import find_members, short_names
from hybrida.data.model_state import ModelState
from hybrida.data.names import finder, some
from hybrida.data.options import ReadOptions, listed
from hybrida.data.probes import probe
from hybrida.data.soundings import read_soundings

_SUSPECT = 10


def run(config: DictConfig) -> None:
    """Update the members as `config` says."""
    settings, dated = resolve(config)
    device = prepare_device(settings, int(os.environ.get("LOCAL_RANK", 0)))
    with started() as processes, ExitStack() as held:
        update = _Update(settings, processes, device)
        out = Path(settings["out"])
        update.carry_out(processes.first(lambda: claims.fresh(out)) if dated else out, held)


class _Update:
    """Reads the first member and the observations, and plans the work, before it writes a thing."""

    def __init__(self, settings: Settings, processes: Processes, device: torch.device) -> None:
        self.settings, self.processes, self.device = settings, processes, device
        self.scheme = Scheme(*(settings[k] for k in ("half_width", "inflation", "tile", "chunk")))
        self.members = find_members(settings["members"])
        self.sources = list(dict.fromkeys(member.path for member in self.members))
        grid = None if settings["grid"] is None else path_of(settings["grid"])
        state = ModelState(self.members[0], grid, settings["sea"], settings["land"])
        names = _chosen(listed(settings["variables"]), state.names)

        data = {key: value for key, value in settings["data"].items() if key != "reject"}
        path, noise_std = path_of(data.pop("path")), data.pop("noise_std")
        self.inputs = [*self.sources, path, *([grid] if grid else [])]
        soundings = read_soundings(path, state.names, noise_std, ReadOptions.of(**data))
        self.rows, seen = soundings.rows.assign(status=""), set(soundings.rows["variable"])
        fields = state.fields([name for name in state.names if name in names or name in seen])
        self.updated, self.probes = [field for field in fields if field.name in names], {}
        for field in fields:
            if field.name in seen:
                self.probes[field], status = probe(field, soundings)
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
        for note in soundings.notes:
            self._say(f"  note: {note}")

    def carry_out(self, out: Path, held: ExitStack) -> None:
        """Claim `out` for as long as `held` lasts, and fill it."""
        folder, settings = UpdateFolder(out, short_names(self.sources), self.inputs), self.settings
        passes = Passes(
            self.members, self.updated, self.chunks, self.probes, len(self.rows), folder.scratch
        )
        digest = folder.digest(decisive(settings))

        def claim() -> str:
            folder.protect_inputs()
            if (lock := claims.lock(out)) is not None:
                held.callback(os.close, lock)
            copy = len(self.members) * passes.starts[-1]
            room = copy + max(copy, sum(path.stat().st_size for path in self.sources))
            return folder.claim(digest, settings["resume"], settings["overwrite"], room)

        if (found := self.processes.first(claim)) == "finished":
            return self._say(f"{console.short(out)} is already finished.")
        try:
            rows, clipped = self._work(passes, folder, found == "new")
            self.processes.first(lambda: self._publish(rows, clipped, folder, digest))
        except (KeyboardInterrupt, OSError) as error:
            error.add_note(
                f"To carry on, repeat the command with resume=true out={console.short(out)}"
            )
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
        reject = self.settings["data"]["reject"]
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

    def _publish(self, rows: pd.DataFrame, clipped: int, folder: UpdateFolder, digest: str) -> None:
        if folder.digest(decisive(self.settings)) != digest:
            raise InputError("An input changed during the update. Repeat it with overwrite=true.")
        metrics = {"members": len(self.members), "variables": self.size, "clipped": clipped}
        scores = innovations.scores(rows)
        config = yaml.safe_dump(self.settings | {"out": str(folder.path)}, sort_keys=False)
        texts = (config, rows.to_csv(), json.dumps(metrics | scores, indent=2))
        for name, text in zip(REPORTS, texts, strict=True):
            with atomically(folder.ready(name)) as draft:
                draft.write_text(text, encoding="utf-8")
        folder.commit(digest)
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


def _chosen(wanted: list[str], among: list[str]) -> list[str]:
    find = finder(among)
    if unknown := [name for name in wanted if find(name) is None]:
        raise InputError(f"variables names {unknown[0]!r}, but the fields are {some(among)}.")
    chosen = set(map(find, wanted))
    return [name for index, name in enumerate(among) if index in chosen or not wanted]
