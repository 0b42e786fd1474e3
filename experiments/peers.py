"""The peers' side of `experiments.speed`, which runs this file in an environment of their own.

Each line of input is a JSON request, and is answered by one line.
"""

import json
import sys
import time
from typing import Any

import numpy as np


def dapper_filter(problem: str, model: str, members: int, inflation: float, **options: Any) -> dict:
    """The seconds that DAPPER takes to filter the first run of `problem`, and its analyses."""
    import dapper.mods as modelling
    import dapper.stats
    import dapper.tools.progressbar
    from dapper.da_methods import LETKF, EnKF
    from dapper.mods import Lorenz63, Lorenz96
    from dapper.tools.localization import nd_Id_localization

    data = np.load(problem)
    truth, y = data["truth"][0], data["y"][0]
    n, obs_var = y.shape[1], float(data["obs_var"])
    step, dt, steps = (Lorenz96.step, 0.05, 1) if model == "lorenz96" else (Lorenz63.step, 0.01, 25)
    observed = modelling.partial_Id_Obs(n, np.arange(n)) | {"noise": obs_var}
    if (half_width := options.get("half_width")) is None:
        method = EnKF("Sqrt", members, infl=inflation, rot=options["rotate"])
    else:  # its radius is a Gaussian's, and its domains hold two points
        observed["localizer"] = nd_Id_localization((n,), (2,))
        method = LETKF(members, half_width / 1.82, infl=inflation, rot=options["rotate"])
    # DAPPER's first observation comes a cycle after its prior, so it skips row 0.
    times = modelling.Chronology(dt, dko=steps, Ko=len(y) - 2, BurnIn=0)
    start = modelling.GaussRV(mu=data["start"][0], C=float(data["prior_var"]))
    system = modelling.HiddenMarkovModel(
        {"M": n, "model": step, "noise": 0}, observed, times, start
    )
    means = []

    def keep_mean(
        stats: Any, k: int, ko: int | None = None, stage: str = "a", **state: Any
    ) -> None:
        if ko is not None and stage == "a":
            means.append(state["E"].mean(0))

    dapper.tools.progressbar.disable_progbar = True
    dapper.stats.Stats.assess = keep_mean if options["scored"] else lambda *_, **__: None
    method.stats = dapper.stats.Stats(method, system, truth, y[1:], liveplots=False, store_u=False)
    began = time.perf_counter()
    type(method).assimilate.__wrapped__(method, system, truth, y[1:])
    seconds = time.perf_counter() - began
    errors = np.sqrt(((np.array(means) - truth[1:]) ** 2).mean(-1)) if means else np.zeros(0)
    return {"seconds": seconds / (len(y) - 1), "errors": errors.tolist()}


def esmda_step(n: int, m: int, members: int) -> dict:
    """One step of iterative_ensemble_smoother, which observes every (n / m)-th parameter as 1."""
    from iterative_ensemble_smoother import ESMDA

    from experiments.peak import Peak

    prior = np.random.default_rng(0).standard_normal((n, members))
    with Peak() as peak:
        began = time.perf_counter()
        smoother = ESMDA(np.ones(m), np.ones(m), alpha=1, seed=0)
        smoother.prepare_assimilation(Y=prior[:: n // m], truncation=1.0)
        posterior = smoother.assimilate_batch(X=prior)
        seconds = time.perf_counter() - began
    return {"seconds": seconds, "megabytes": peak.megabytes, "spread": posterior.std(-1).mean()}


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout, sys.stderr  # DAPPER prints as it pleases
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(json.dumps(globals()[name](**arguments)), file=answers, flush=True)
