"""Blocks give the result of one call, wherever the job is stopped."""

import weakref

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.workflow.prediction import streaming
from hybrida.workflow.prediction.streaming import Stream
from tests.methods.contract import bent
from tests.methods.linear import Linear, seeded

METHODS = {
    "enkf": lambda: hd.EnKF(6, hd.InnovationInflation()),
    "particle": lambda: hd.ParticleFilter(20),
    "lagged smoother": lambda: hd.EnKS(6, lag=3, rotate=True),
    "kalman smoother": hd.KalmanSmoother,
    "screened smoother": lambda: hd.QualityControl(hd.KalmanSmoother(), 1.5),
    "windows": lambda: hd.EnsembleSmoother(6, window=3),
    "overlapping windows": lambda: hd.IEnKS(6, lag=2),
    "4d-var": lambda: hd.Var4D(3, shift=2),
}
KEYS = ("mean", "var", "predicted_mean")
LINEAR = Linear.random()
Y = LINEAR.observations(times=15)


def streamed(make, folder, watch=lambda estimate: None):
    def condense(estimate, block):
        watch(estimate)
        return {key: getattr(estimate, key) for key in KEYS}

    rows = hd.Rows(Y).__getitem__
    stream = Stream(make(), bent(LINEAR), rows, len(Y), condense, folder, seeded(), 4)
    assert stream.run(hd.State(0), lambda rows: None).time == len(Y)
    assert len(stream.blocks) > 2
    return {key: torch.cat([part[key] for _, part in stream.parts()]) for key in KEYS}


@pytest.mark.parametrize("make", METHODS.values(), ids=METHODS)
def test_blocks_equal_one_call(make, tmp_path):
    whole = make()(bent(LINEAR), Y, generator=seeded())
    assert_close(streamed(make, tmp_path), {key: getattr(whole, key) for key in KEYS})


@pytest.mark.parametrize("name", ["lagged smoother", "kalman smoother"])
def test_a_stop_before_any_write_changes_nothing(name, tmp_path, monkeypatch):
    unbroken, save, allowed = streamed(METHODS[name], tmp_path / "unbroken"), streaming.save, 0

    def stopping(value, path):
        nonlocal allowed
        if (allowed := allowed - 1) < 0:
            raise KeyboardInterrupt
        save(value, path)

    monkeypatch.setattr(streaming, "save", stopping)
    for writes in (2, 3):  # a block takes two writes, so these stop after it and within it
        for _ in range(20):
            try:
                allowed = writes
                resumed = streamed(METHODS[name], tmp_path / str(writes))
                break
            except KeyboardInterrupt:
                resumed = None
        assert_close(resumed, unbroken, rtol=0, atol=0)


def test_an_unknown_smoother_gets_the_whole_record():
    assert streaming.plan(hd.SparseKalmanSmoother(), 3, 2, 5000, 10) == (10, 5000)


def test_earlier_blocks_are_not_held_in_memory(tmp_path):
    seen = []

    def watch(estimate):
        assert all(mean() is None for mean in seen)
        seen.append(weakref.ref(estimate.mean))

    streamed(METHODS["enkf"], tmp_path, watch)
