"""The peers' side of `experiments.speed`, which runs this file in environments of their own.

Each line of input is a JSON request, and is answered by one line.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np


def dapper_filter(problem: str, model: str, members: int, inflation: float, **options: Any) -> dict:
    """DAPPER's seconds a cycle on the first run of `problem`, and the errors of its analyses.

    The clock starts after the first cycle, in which it factors covariances once and for all.
    """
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
    observed = modelling.partial_Id_Obs(n, np.arange(n)) | {"noise": _errors(obs_var, n)}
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
    means, clock = [], []

    def assess(stats: Any, k: int, ko: int | None = None, stage: str = "a", **state: Any) -> None:
        if ko is not None and stage == "a":
            clock.append(time.process_time())
            if options["scored"]:
                means.append(state["E"].mean(0))

    dapper.tools.progressbar.disable_progbar = True
    dapper.stats.Stats.assess = assess
    method.stats = dapper.stats.Stats(method, system, truth, y[1:], liveplots=False, store_u=False)
    type(method).assimilate.__wrapped__(method, system, truth, y[1:])
    errors = np.sqrt(((np.array(means) - truth[1:]) ** 2).mean(-1)) if means else np.zeros(0)
    return {"seconds": (clock[-1] - clock[0]) / (len(clock) - 1), "errors": errors.tolist()}


@cache
def _errors(var: float, n: int) -> Any:
    """Kept between calls, since DAPPER decomposes their dense matrix at first use."""
    from dapper.mods import GaussRV

    return GaussRV(C=var, M=n)


def long_record(problem: str, peer: str, task: str) -> dict:
    """The seconds of one warm call, and the number that shows it solved the same problem."""
    call = (_dynamax if peer == "dynamax" else _statsmodels)(problem, task)
    began = time.process_time()
    result = call()
    return {"seconds": time.process_time() - began, "result": result}


@cache
def _dynamax(problem: str, task: str) -> Callable[[], float]:
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm import inference as linear
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    data = {name: jnp.asarray(value) for name, value in np.load(problem).items()}
    y, start, picks = (data.pop(name) for name in ("y", "start", "picks"))
    eye = jnp.eye(len(start))

    def dynamics(p: dict, x: Any) -> Any:
        if "w1" in p:
            return 0.9 * x + jnp.tanh(p["w1"] @ x + p["b1"]) @ p["w2"].T + p["b2"]

        def rate(x: Any) -> Any:
            a, b, c = x
            return jnp.array([p["sigma"] * (b - a), a * (p["rho"] - c) - b, a * b - p["beta"] * c])

        k1 = rate(x)
        k2 = rate(x + 0.005 * k1)
        k3 = rate(x + 0.005 * k2)
        return x + 0.01 / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + 0.01 * k3))

    def estimate(p: dict, y: Any) -> Any:
        q, r = jnp.diag(jnp.exp(p["log_q"])), jnp.diag(jnp.exp(p["log_r"]))
        if "matrix" not in p:
            parts = lambda x: dynamics(p, x), q, lambda x: x[picks], r
            return extended_kalman_filter(ParamsNLGSSM(start, eye, *parts), y)
        model = linear.make_lgssm_params(start, eye, p["matrix"], q, eye[picks], r)
        return (linear.lgssm_smoother if task == "smoother" else linear.lgssm_filter)(model, y)

    @jax.jit
    def solve(p: dict, y: Any) -> tuple:
        if task == "gradient":
            gradient = jax.grad(lambda p: estimate(p, y).marginal_loglik.sum())(p)
            return gradient["log_q"].sum(), gradient
        found = estimate(p, y)
        if task == "smoother":
            return jnp.abs(found.smoothed_means).sum(), found.smoothed_covariances
        return found.marginal_loglik.sum(), found.filtered_means, found.filtered_covariances

    def call() -> float:
        return float(jax.block_until_ready(solve(data, y))[0])

    call()
    return call


@cache
def _statsmodels(problem: str, task: str) -> Callable[[], float]:
    from statsmodels.tsa.statespace import kalman_smoother as ks

    data = np.load(problem)
    n, m = len(data["start"]), len(data["picks"])
    model = ks.KalmanSmoother(m, n, design=np.eye(n)[data["picks"]], selection=np.eye(n))
    model.bind(np.ascontiguousarray(data["y"]))
    model["transition"], model["state_cov"] = data["matrix"], np.diag(np.exp(data["log_q"]))
    model["obs_cov"] = np.diag(np.exp(data["log_r"]))
    model.initialize_known(data["start"], np.eye(n))

    def call() -> float:
        if task == "smoother":
            found = model.smooth(ks.SMOOTHER_STATE | ks.SMOOTHER_STATE_COV)
            return float(np.abs(found.smoothed_state).sum())
        return float(model.filter().llf)

    call()
    return call


def esmda_step(n: int, m: int, members: int) -> dict:
    """One step of iterative_ensemble_smoother, which observes every (n / m)-th parameter as 1."""
    from iterative_ensemble_smoother import ESMDA

    from experiments.peak import Peak

    prior = np.random.default_rng(0).standard_normal((n, members))
    with Peak() as peak:
        began = time.process_time()
        smoother = ESMDA(np.ones(m), np.ones(m), alpha=1, seed=0)
        smoother.prepare_assimilation(Y=prior[:: n // m], truncation=1.0)
        posterior = smoother.assimilate_batch(X=prior)
        seconds = time.process_time() - began
    return {"seconds": seconds, "megabytes": peak.megabytes, "spread": posterior.std(-1).mean()}


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout, sys.stderr  # DAPPER prints as it pleases
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(json.dumps(globals()[name](**arguments)), file=answers, flush=True)
