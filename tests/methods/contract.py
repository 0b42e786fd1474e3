"""What every method promises. A family's test module subclasses `Contract` with its own cases."""

from collections.abc import Callable
from dataclasses import dataclass

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.driven import LENGTHS, Driven
from tests.methods.linear import Linear, seeded

FIELDS = ("mean", "var", "forecast_mean", "predicted_mean", "log_likelihoods")


@dataclass(frozen=True)
class Case:
    """One configuration of a method.

    Attributes:
        make: Builds a small instance from `knob`, a number near 1.1 that must get a gradient,
            such as the inflation.
        limit: Builds an instance that is exact on six rows of a linear Gaussian system, to within
            `tolerance`. None if the method has no such limit.
        smoother: Whether `mean` uses later observations.
        model_noise, correlated: Whether it takes model noise, and correlated observation errors.
        random: Whether its draws depend on the number of observations.
        checks: The fields that the limit must get right, where the method gives them.
        split: The row at which a run is interrupted.
        uneven: Whether `make`'s instance takes uneven times.
    """

    name: str
    make: Callable
    limit: Callable | None = None
    tolerance: float = 1e-8
    smoother: bool = False
    model_noise: bool = True
    correlated: bool = True
    random: bool = False
    checks: tuple[str, ...] = ("mean", "var", "log_likelihood")
    split: int = 3
    uneven: bool = True

    def linear(self, **sizes):
        return Linear.random(model_noise=self.model_noise, correlated=self.correlated, **sizes)

    def run(self, system, y, seed=0, **options):
        options.setdefault("generator", seeded(seed))
        return self.make(1.1)(system, y, **options)


def cases(*each):
    """The `case` fixture of a `Contract` subclass."""

    @pytest.fixture(params=each, ids=lambda case: case.name)
    def case(self, request):
        return request.param

    return case


def outputs(estimate):
    return {name: getattr(estimate, name) for name in FIELDS if getattr(estimate, name) is not None}


def bent(linear):
    """The system of `linear`, made nonlinear in both its dynamics and its operator."""
    system = linear.system()
    return system.replace(
        dynamics=lambda x: system.dynamics(x) + 0.2 * x.sin(),
        observe=lambda x: system.observe(x + 0.1 * x.cos()),
    )


class Contract:
    def test_matches_dense_gaussian_conditioning(self, case):
        if case.limit is None:
            pytest.skip("the method has no exact limit")
        linear = case.linear()
        y = linear.observations()
        estimate = case.limit()(linear.system(), y, generator=seeded())
        exact = linear.smoothed(y) if case.smoother else linear.filtered(y)
        for name, expected in zip(("mean", "var", "log_likelihood"), exact, strict=True):
            if name in case.checks and getattr(estimate, name) is not None:
                assert_close(getattr(estimate, name), expected, atol=case.tolerance, rtol=0)

    def test_driven_records_of_unequal_length_match_dense_conditioning(self, case):
        if case.limit is None:
            pytest.skip("the method has no exact limit")
        driven = Driven(case.linear())
        y, inputs, times = driven.records()
        estimate = case.limit()(driven.system(), y, inputs=inputs, times=times, generator=seeded())
        for i, length in enumerate(LENGTHS):
            record = y[i, :length], inputs[i, :length], times[i, :length]
            exact = driven.smoothed(*record) if case.smoother else driven.filtered(*record)
            for name, expected in zip(("mean", "var", "log_likelihood"), exact, strict=True):
                if name in case.checks and (found := getattr(estimate, name)) is not None:
                    found = found[i] if name == "log_likelihood" else found[i, :length]
                    assert_close(found, expected, atol=case.tolerance, rtol=0)

    def test_driven_records_carry_on_as_if_never_interrupted(self, case):
        driven, generator = Driven(case.linear()), seeded()
        system, rows = driven.system(), hd.Rows.of(*driven.records((8, 8), case.uneven))
        first = case.run(system, rows[: case.split], generator=generator)
        later = case.run(system, rows[case.split :], state=first.state, generator=generator)
        whole = outputs(case.run(system, rows))
        assert_close(outputs(later), {k: value[:, case.split :] for k, value in whole.items()})

    def test_gradient_reaches_inputs_and_times(self, case):
        driven = Driven(case.linear())
        y, inputs, times = driven.records((4, 3), case.uneven)

        def run(inputs, times):
            inputs = inputs.masked_fill(padding.unsqueeze(-1), torch.nan)
            rows = hd.Rows.of(y, inputs, times.masked_fill(padding, torch.nan))
            estimate = case.run(driven.system(), rows)
            return torch.cat([value.flatten() for value in outputs(estimate).values()])

        padding = times.isnan()
        given = [value.nan_to_num().requires_grad_() for value in (inputs, times)]
        assert torch.autograd.gradcheck(run, given, fast_mode=True, atol=1e-6, rtol=1e-4)

    def test_an_angle_may_be_observed_any_number_of_turns_away(self, case):
        linear = case.linear()
        system, y = linear.system(), linear.observations()
        turns = torch.tensor([0, 1, 0, -2, 1, 3]).unsqueeze(-1) * torch.tensor([0, 360])
        wrapped = case.run(system.replace(angles={1: 360}), y + turns)
        assert_close(outputs(wrapped), outputs(case.run(system, y)))

    def test_batch_equals_separate_runs(self, case):
        linear = case.linear()
        y = linear.observations(batch=(3,))
        y[0, 4] = y[1, 3, 1] = torch.nan
        means = linear.mean + torch.arange(3).unsqueeze(-1)
        generators = [seeded(i) for i in range(3)]
        together = outputs(case.run(bent(linear.but(mean=means)), y, generator=generators))
        for i in range(3):
            alone = outputs(case.run(bent(linear.but(mean=means[i])), y[i], seed=i))
            assert_close({name: value[i] for name, value in together.items()}, alone)

    def test_takes_several_batch_axes(self, case):
        linear = case.linear()
        estimate = case.run(linear.system(), linear.observations(batch=(2, 1)))
        assert estimate.mean.shape == estimate.filter_mean.shape == (2, 1, 6, 3)
        assert estimate.predicted_mean.shape == (2, 1, 6, 2)

    def test_nan_equals_deleting_the_observation(self, case):
        linear = case.linear(m=3)
        y = linear.observations()
        y[:, 1] = torch.nan
        gappy = outputs(case.run(bent(linear), y))
        if case.random:  # deleting would shift the draws, so the entry is made absurd instead
            scale = torch.tensor([1.0, 30.0, 1.0])
            operator = linear.operator * scale.unsqueeze(-1) ** 2
            noise = linear.obs_noise * scale * scale.unsqueeze(-1)
        else:
            operator, noise = linear.operator[::2], linear.obs_noise[::2, ::2]
            y = y[:, ::2]
        other = outputs(case.run(bent(linear.but(operator=operator, obs_noise=noise)), y))
        del gappy["predicted_mean"], other["predicted_mean"]
        assert_close(gappy, other)

    def test_rows_of_nan_are_a_pure_forecast(self, case):
        system = case.linear().system()
        y = torch.full((4, 2), torch.nan, dtype=torch.float64)
        estimate = case.run(system, y)
        assert_close(estimate.mean, estimate.forecast_mean)
        if estimate.var is not None and estimate.forecast_var is not None:
            assert_close(estimate.var, estimate.forecast_var)
        if estimate.log_likelihood is not None:
            assert estimate.log_likelihood.abs() < 1e-12

    def test_carries_on_as_if_never_interrupted(self, case):
        linear = case.linear()
        base = bent(linear)
        system = base.replace(dynamics=lambda x, time: base.dynamics(x) + 0.1 * time)
        y, generator = linear.observations(times=8), seeded()
        first = case.run(system, y[: case.split], generator=generator)
        later = case.run(system, y[case.split :], state=first.state, generator=generator)
        assert later.state.time == 8
        assert_close(later.mean, case.run(system, y).mean[case.split :])

    @pytest.mark.parametrize("m", [2, 7], ids=["few observations", "many observations"])
    def test_gradient_matches_finite_differences(self, case, m):
        linear = case.linear(m=m)
        y = linear.observations(times=4)

        def run(dynamics, mean, obs_scale, model_scale, knob, values):
            changed = linear.but(
                dynamics=dynamics,
                mean=mean,
                obs_noise=linear.obs_noise * obs_scale,
                model_noise=linear.model_noise * model_scale if case.model_noise else None,
            )
            gappy = values.masked_fill(y.isnan(), torch.nan)
            estimate = case.make(knob)(bent(changed), gappy, generator=seeded())
            return torch.cat([value.flatten() for value in outputs(estimate).values()])

        numbers = torch.tensor([0.9, 1.2, 1.1], dtype=torch.float64)
        inputs = [linear.dynamics, linear.mean, *numbers, y.nan_to_num()]
        inputs = [value.clone().requires_grad_() for value in inputs]
        assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)

    def test_float32_stays_float32(self, case):
        linear = case.linear()
        system, y = bent(linear).float(), linear.observations().float()
        single = outputs(case.run(system, y))
        assert {value.dtype for value in single.values()} == {torch.float32}
        if case.limit is not None and "mean" in case.checks:
            y = linear.observations()
            exact = linear.smoothed(y) if case.smoother else linear.filtered(y)
            estimate = case.limit()(linear.system().float(), y.float(), generator=seeded())
            assert_close(estimate.mean.double(), exact[0], atol=max(case.tolerance, 2e-3), rtol=0)

    def test_leaves_no_trace(self, case):
        linear = case.linear()
        weights = linear.dynamics.clone().requires_grad_()
        system, y = bent(linear.but(dynamics=weights)), linear.observations()
        stream = torch.get_rng_state()
        tracked = case.run(system, y)
        with torch.no_grad():
            untracked = case.run(system, y)
        assert tracked.mean.requires_grad and weights.grad is None
        assert not untracked.mean.requires_grad
        assert not case.run(bent(linear), y).mean.requires_grad
        assert_close(tracked.mean, untracked.mean)
        assert torch.equal(stream, torch.get_rng_state())

    def test_blow_up_names_its_time_and_batch_entry(self, case):
        linear = case.linear()
        base = linear.system()

        def dynamics(x, time):
            broken = torch.tensor([1.0, torch.nan if time == 3 else 1.0]).to(x)
            return base.dynamics(x) * broken.view(2, *[1] * (x.ndim - 1))

        # A window fails as a whole, so it may name its first row.
        when = "[0-4]" if case.smoother else "4"
        with pytest.raises(hd.DivergenceError, match=rf"time {when} in batch entry \(1,\)"):
            case.run(base.replace(dynamics=dynamics), linear.observations(batch=(2,)))
