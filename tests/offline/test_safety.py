"""An update that fails or is stopped loses nothing, and two processes give the result of one."""

import errno
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import xarray as xr

from hybrida.offline.chunks import Scheme
from tests.offline.oceans import KEYS, OBSERVATIONS, contents, ocean, read, write


def results(folder):
    return {name: content for name, content in contents(folder).items() if name.suffix == ".nc"}


def changed(change):
    def spoil():
        change(xr.load_dataset("prior/m2.nc")).to_netcdf("prior/m2.nc")

    return spoil


def table(**columns):
    return lambda: OBSERVATIONS.assign(**columns).to_csv("obs.csv", index=False)


def cut_short():
    xr.load_dataset("prior/m2.nc").to_netcdf("prior/m2.nc", format="NETCDF3_CLASSIC")
    os.truncate("prior/m2.nc", 2000)


MISTAKES = {
    "m2.nc: It has no variable 'salt'": changed(lambda m: m.drop_vars("salt")),
    "m2.nc: Its 'lon' differs": changed(lambda m: m.assign_coords(lon=m.lon + 1)),
    "'K'": changed(lambda m: m.assign(temp=m.temp.assign_attrs(units="K"))),
    "'ssh' at lat=6, lon=0 is missing": changed(lambda m: m.assign(ssh=m.ssh.where(m.lat < 90))),
    "missing in the first member": changed(lambda m: m.fillna(0)),
    "m2.nc: The file is shorter": cut_short,
    "m2.nc: Cannot read it as NetCDF": lambda: Path("prior/m2.nc").write_text("not yet"),
    "are one file": lambda: Path("prior/m9.nc").symlink_to("m0.nc"),
    "Line 2 observes 'sst'": table(variable="sst"),
    "Line 6 is at latitude -100": table(lat=OBSERVATIONS.lon, lon=OBSERVATIONS.lat),
    "positive standard deviation": table(error=0.0),
    "data.missing=[-999]": table(value=[1, 2, -999, 3, 4, 5]),
    "No observation can be used: 6 on land": table(lat=0, lon=0),
    "Give the table a column depth": lambda: OBSERVATIONS.rename(columns={"depth": "level"}).to_csv(
        "obs.csv", index=False
    ),
    "matches no file": "members=none/*.nc",
    "at least 2 members": "members=prior/m0.nc",
    "update needs half_width": "half_width=null",
    "half_width must be a positive": "half_width=-3",
    "Did you mean half_width": "halfwidth=3",
    "variables names 'wind'": "variables=[temp,wind]",
    "sea= names 'coast'": "sea=coast",
    "No observation can be used: 6 rejected": "data.reject=1e-6",
    "one of its inputs": "out=prior overwrite=true",
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_and_leaves_no_file(hybrida, message):
    write(ocean())
    mistake = MISTAKES[message]
    if callable(mistake):
        mistake()
    keys = [] if callable(mistake) else mistake.split()
    before = contents(".")
    error = hybrida("update", *KEYS, "out=out", *keys, status=1).err
    assert message in error and "Traceback" not in error
    assert contents(".") == before


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused(hybrida):
    assert "Use device=cpu" in hybrida("update", *KEYS, "device=cuda", status=1).err


def test_earlier_results_are_replaced_only_on_request_and_leave_no_stray_member(hybrida):
    write(ocean())
    hybrida("update", *KEYS, "out=out")
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    assert "overwrite=true" in hybrida("update", *KEYS, "out=out", status=1).err
    assert "already finished" in hybrida("update", *KEYS, "out=out", "resume=true").out
    assert (
        "other inputs" in hybrida("update", *KEYS, "out=out", "resume=true", "tile=9", status=1).err
    )
    assert contents("out") == before
    hybrida("update", *KEYS, "members=[prior/m0.nc,prior/m1.nc]", "out=out", "overwrite=true")
    assert len(results("out")) == 2 and Path("out/notes.txt").exists()


def test_an_update_stopped_at_any_stage_carries_on_to_the_same_files(hybrida, monkeypatch):
    write(ocean())
    keys = (*KEYS, "chunk=900")
    renames, analyses, stops = [], [], {}
    replace, analyse = Path.replace, Scheme.analyse

    def replace_or_stop(path, target):  # every step ends by renaming a file
        renames.append(target)
        if len(renames) in stops:
            raise stops.pop(len(renames))
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", replace_or_stop)
    monkeypatch.setattr(Scheme, "analyse", lambda *a: analyses.append(1) or analyse(*a))
    hybrida("update", *keys, "out=whole")
    steps, chunks, inputs = len(renames), len(analyses), contents("prior")
    assert chunks > 1
    for step in (5, 13, steps - 16, steps - 6):
        out = f"out={step}"
        renames.clear()
        analyses.clear()
        stops[step] = OSError(errno.ENOSPC, "No space") if step % 2 else KeyboardInterrupt()
        assert "resume=true" in hybrida("update", *keys, out, status=1).err
        assert not Path(f"{step}/update.json").exists()
        assert step > steps - 9 or not list(Path(str(step)).glob("*.nc"))
        assert "unfinished" in hybrida("update", *keys, out, status=1).err
        hybrida("update", *keys, out, "resume=true")
        assert results(str(step)) == results("whole") and len(analyses) <= chunks + 1
        assert contents(str(step)).keys() == contents("whole").keys()
    assert contents("prior") == inputs


def torchrun(*keys):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", "hybrida", "update"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    options = {"capture_output": True, "text": True, "timeout": 300, "env": os.environ | loopback}
    return subprocess.run([*command, *keys], **options)


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(hybrida):
    write(ocean())
    one = hybrida("update", *KEYS, "chunk=400", "out=one")
    done = torchrun(*KEYS, "chunk=400")
    assert done.returncode == 0, done.stderr
    (two,) = Path("outputs").iterdir()
    assert read(two).identical(read("one"))
    assert (two / "metrics.json").read_text() == (one.folder / "metrics.json").read_text()
    assert done.stdout.count("Results:") == 1


@pytest.mark.slow
def test_a_fault_in_one_process_stops_both(hybrida):
    write(ocean())
    xr.load_dataset("prior/m1.nc").drop_vars("salt").to_netcdf("prior/m1.nc")
    done = torchrun(*KEYS, "out=out")
    assert done.returncode and "m1.nc: It has no variable 'salt'" in done.stderr
    assert not results("out")
