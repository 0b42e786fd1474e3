"""The `hybrida` command. Help and lists answer at once; everything else is a Hydra job."""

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
hybrida --version prints the version."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    verb, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if {verb, *rest} & {"-h", "--help"}:
        print(USAGE)
    elif verb == "--version":
        print("hybrida", version("hybrida"))
    elif verb == "list":
        with presets.searching(presets.SearchPath(config_folders(rest))):
            print(presets.listing())
    elif verb == "gather":
        from hybrida.app.launch import launch_gather

        return launch_gather(rest)
    elif verb in VERBS:
        from hybrida.app.launch import launch

        return launch(verb, rest)
    else:
        verbs = ", ".join(VERBS)
        print(f"error: {verb!r} is not a verb. Use {verbs}, gather or list.", file=sys.stderr)
        return 2
    return 0


def config_folders(arguments: Sequence[str]) -> tuple[Path, ...]:
    """The user's own config folders among `arguments`."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    return tuple(
        Path(words[i + 1]) for i, w in enumerate(words[:-1]) if w in ("--config-dir", "-cd")
    )
