"""The `hybrida` command. Help and lists answer at once; everything else is a Hydra job."""

import os
import re
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from hybrida.workflow.config import presets

VERBS = ("compare", "train", "assimilate", "forecast", "hindcast", "update")

USAGE = """\
usage: hybrida VERB [key=value ...] [Hydra's flags]

  compare     train in the assimilation loop, and score learned against physical
                hybrida compare experiment=lorenz96
  train       train only
                hybrida train experiment=series data.path=obs.csv out=DIR
  assimilate  estimate states, with the physical model or a trained run
                hybrida assimilate experiment=lorenz96 method=letkf
                hybrida assimilate run=DIR data.path=new.nc
  forecast    assimilate, then run on past the last observation
                hybrida forecast run=DIR data.path=new.nc horizon=12
  hindcast    a forecast from every row, and its skill by lead beside the baselines
                hybrida hindcast run=DIR data.path=new.csv horizon=12
  update      one local analysis of members in NetCDF files, for a model that runs elsewhere
                hybrida update 'members=prior/*.nc' data.path=obs.csv half_width=200 out=DIR
  gather DIR  one table and report for the finished runs of a sweep
  list        experiments, models and methods, a line each

After the verb: --cfg job shows every key, --multirun sweeps, --config-dir adds your own configs.
hybrida --version prints the version. To complete keys with Tab: eval "$(hybrida -sc install=bash)"\
"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    verb, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if {verb, *rest} & {"-h", "--help"}:
        print(USAGE)
    elif verb == "--version":
        print("hybrida", version("hybrida"))
    elif verb in ("-sc", "--shell-completion"):
        return _complete([verb, *rest])
    elif verb == "list":
        with presets.searching(presets.SearchPath(config_folders(rest))):
            print(presets.listing())
    elif verb == "gather":
        from hybrida.app.launch import launch_gather

        return launch_gather(rest)
    elif verb in VERBS:
        from hybrida.app.launch import launch

        if "WANDB_SWEEP_ID" in os.environ:  # by default its agent writes --key=value
            rest = [re.sub(r"^--(?=[\w./]+=)(?!cfg=|package=|info=)", "", word) for word in rest]
        return launch(verb, rest)
    else:
        verbs = ", ".join(VERBS)
        print(f"error: {verb!r} is not a verb. Use {verbs}, gather or list.", file=sys.stderr)
        return 2
    return 0


def _complete(arguments: Sequence[str]) -> int:
    """Hydra's shell completion, which knows of no verbs."""
    typed = re.match(r"\s*(\S+)\s*(\S*)(\s.*)?", os.environ.get("COMP_LINE", "hybrida"))
    program, verb, keys = typed.groups() if typed else ("hybrida", "", None)
    if arguments[-1].startswith("query="):
        if keys is None or verb not in VERBS:
            print(*(v for v in (*VERBS, "gather", "list") if keys is None and v.startswith(verb)))
            return 0
        os.environ["COMP_LINE"] = program + keys
    from hybrida.app.launch import launch

    return launch(verb if verb in VERBS else "train", arguments)


def config_folders(arguments: Sequence[str]) -> tuple[Path, ...]:
    """The user's own config folders among `arguments`."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    return tuple(
        Path(words[i + 1]) for i, w in enumerate(words[:-1]) if w in ("--config-dir", "-cd")
    )
