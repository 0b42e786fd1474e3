"""The real wandb client, offline, read back from its own file."""

import json
import struct

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7


def records(path):
    """The records of a .wandb file: a LevelDB log, behind a header of its own."""
    data, at, pieces = path.read_bytes(), HEADER, b""
    while at + HEADER <= len(data):
        if BLOCK - at % BLOCK < HEADER:
            at += BLOCK - at % BLOCK
            continue
        _, size, kind = struct.unpack_from("<IHB", data, at)
        pieces += data[at + HEADER : at + HEADER + size]
        at += HEADER + size
        if kind in (1, 4):  # a whole record, or its last piece
            yield Record.FromString(pieces)
            pieces = b""


def items(updates):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in updates}


def logged(folder, kind):
    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    return [getattr(record, kind) for record in records(path) if record.HasField(kind)]


def test_an_offline_run_holds_the_numbers_of_metrics_json(hybrida):
    run = hybrida("compare", "experiment=advection", "tracker.mode=offline", "out=A", quick=True)
    summary = items(item for record in logged(run.folder, "summary") for item in record.update)
    assert {k: v for k, v in summary.items() if not k.startswith("_")} == run.metrics
    assert items(logged(run.folder, "run")[0].config.update)["training"]["steps"] == 4
    history = [items(record.item) for record in logged(run.folder, "history")]
    losses = [row[key] for row in history if (key := "curves/learned/validation_loss") in row]
    assert len(losses) == 2
    assert abs(min(losses) - run.metrics["learned/validation_loss"]) < 1e-6
    assert {"comparison/_type", "figures/skill/_type"} <= set(history[-1])
    (model,) = [each for each in logged(run.folder, "artifact") if each.type == "model"]
    assert "model.pt" in [entry.path for entry in model.manifest.contents]
    assert "wandb sync A/wandb/offline-run-" in run.out


def test_a_sweep_is_one_run_a_job_in_one_group_and_can_be_gathered(hybrida):
    options = ["experiment=advection", "tracker.mode=offline", "seed=0,1", "out=S", "--multirun"]
    sweep = hybrida("assimilate", *options, quick=True).folder
    jobs = [sweep / "0", sweep / "1"]
    hybrida("gather", "S")
    runs = [logged(job, "run")[0] for job in [*jobs, sweep / "gathered"]]
    assert len({run.run_id for run in runs}) == 3
    assert {run.run_group for run in runs} == {"S"}
    a, b, both = (
        json.loads((job / "metrics.json").read_text())["physical/analysis_rmse"]
        for job in [*jobs, sweep / "gathered"]
    )
    assert a != b and abs(both - (a + b) / 2) < 1e-12
