"""Refusing a job that cannot fit in memory, before any of its work is done."""

from dataclasses import replace

from hybrida.core.capacity import require_room
from hybrida.core.errors import check_count
from hybrida.methods.footprint import check_fits
from hybrida.methods.method import Method
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.prediction.streaming import plan

TRAINING = ("compare", "train")
"""The verbs that train, and hold whole records. The others stream."""

FORECASTING = ("forecast", "hindcast")

_POWERS = {"hybrida.surrogates.Linear": 2, "hybrida.surrogates.Quadratic": 3}


def check_job(spec: Spec, verb: str, n: int, m: int, rows: int, runs: int = 1) -> None:
    """Check a job with `n` variables, which assimilates `runs` records of `rows` by `m` values."""
    like = spec.like
    size, streamed = like.element_size(), verb not in TRAINING
    method = spec.build(spec.method, replace(spec.tuning, background_var=1.0))
    if isinstance(method, Method) and streamed:
        held = min(rows, sum(plan(method, n, m, rows, spec.data.block)))
        check_fits(
            method, n, m, held, like, fewer="Set a shorter method.lag, window or data.block."
        )
    elif isinstance(method, Method):
        fewer = "Score fewer rows: raise data.train_rows, or lower twin.test_times or test_runs."
        check_fits(method, n, m, rows, like, runs, fewer)
    if verb in FORECASTING and (horizon := spec.horizon):
        require_room(8 * horizon * (m + 4), f"horizon={horizon:,}", "Forecast fewer rows.")
    if spec.system.noise == "dense":
        remedy = "Use system.noise=diagonal or stationary."
        require_room(3 * size * n * n, f"A dense model noise for {n:,} variables", remedy)
    if not streamed and (power := _POWERS.get(target := spec.surrogate.get("_target_"))):
        remedy = "Use a local one, such as surrogate=cnn."
        # The weights, their gradient and the optimiser's two moments.
        require_room(4 * size * n**power / (power - 1), f"{target} on {n:,} variables", remedy)


def check_twin(spec: Spec, verb: str, n: int) -> None:
    """Check a twin experiment with `n` variables, before it is simulated."""
    twin, keys = spec.twin, ("times", "test_runs", "test_times")
    times, runs, rows = (check_count(f"twin.{key}", getattr(twin, key)) for key in keys)
    rows += check_count("compare.burn_in", spec.compare.burn_in, 0)
    if spec.system.observe is None:  # otherwise the observations are not yet counted
        check_job(spec, verb, n, n, rows, runs)
    spin_up = check_count("twin.spin_up", twin.spin_up, 0)
    longest = max(times + spin_up, runs * (rows + spin_up))
    remedy = "Lower twin.times, twin.test_times or twin.test_runs."
    require_room(4 * 8 * n * longest, f"Simulating {longest:,} states of {n:,} variables", remedy)
