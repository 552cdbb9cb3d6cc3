"""`scripts/bench --device gpu`, among stand-ins for the driver's command and for Python."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks import fresh
from benchmarks.__main__ import describe_machine

ROOT = Path(__file__).parents[2]
# It notes what it is asked to do, makes environments of itself, and finds a GPU if told to.
PYTHON = """
echo "$0 $*" >>"$LOG"
case "$*" in
    "-m venv --without-pip "*) mkdir -p "$4/bin" && cp "$0" "$4/bin/python" ;;
    "-m venv "*) [ -z "$NO_ENSUREPIP" ] && mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
    "-m pip --version") [ -z "$NO_ENSUREPIP" ] ;;
    *" install "*) [ -z "$OFFLINE" ] ;;
    *default_backend*) [ -n "$JAX_HAS_GPU" ] ;;
    *purelib*) dirname "$0" ;;
    *sys.path*) echo /own/packages ;;
esac
"""

pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="the scripts need bash")


def bench(folder, *arguments, driver="exit 9", jax_has_gpu="", **variables):
    for name, text in {"nvidia-smi": driver, "python3": PYTHON, "python": PYTHON}.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    log = folder / "log"
    log.touch()
    environment = {
        "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}",
        "UNICLASS_VENV": str(folder / "venv"),
        "LOG": str(log),
        "JAX_HAS_GPU": jax_has_gpu,
        **variables,
    }
    command = [ROOT / "scripts/bench", *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    return done, log.read_text()


@pytest.mark.parametrize("flag", [["--device", "gpu"], ["--quick", "--device=gpu"]])
def test_with_a_driver_it_asks_for_the_cuda_build(tmp_path, flag):
    done, log = bench(tmp_path, *flag, driver="echo 'GPU 0: Stand-in (UUID: GPU-0)'")
    assert done.returncode == 0
    assert f"pip install --quiet --editable {ROOT}[bench,cuda]" in log
    assert log.endswith(f"venv/bin/python -m benchmarks {' '.join(flag)}\n")


def test_on_a_cpu_it_does_not(tmp_path):
    _, log = bench(tmp_path, "--device", "cpu", driver="echo 'GPU 0: Stand-in'")
    assert f"{ROOT}[bench]" in log


def test_without_a_driver_it_builds_on_the_users_jax_and_leaves_that_alone(tmp_path):
    done, log = bench(tmp_path, "--device", "gpu", jax_has_gpu="yes")
    (link,) = tmp_path.glob("venv/*/bin/outer.pth")
    assert (done.returncode, link.read_text()) == (0, "/own/packages\n")
    installs = [line for line in log.splitlines() if "pip install" in line]
    assert installs == [f"{link.parent}/python -m pip install --quiet --editable {ROOT}[bench]"]


@pytest.mark.parametrize("driver", ["exit 9", "echo 'No devices found.'"])
def test_with_neither_it_says_so_and_installs_nothing(tmp_path, driver):
    done, log = bench(tmp_path, "--device", "gpu", driver=driver)
    assert (done.returncode, done.stdout) == (1, "")
    assert "no GPU here, so nothing was installed or measured" in done.stderr
    assert " -m " not in log
    assert not (tmp_path / "venv").exists()


def test_without_ensurepip_the_outer_pip_installs(tmp_path):
    done, log = bench(tmp_path, NO_ENSUREPIP="yes")
    assert done.returncode == 0
    assert f"python3 -m pip --python {tmp_path}/venv/bin/python install" in log


def test_offline_it_runs_on_the_jax_that_is_there(tmp_path):
    driver = "echo 'GPU 0: Stand-in'"
    done, log = bench(tmp_path, "--device", "gpu", driver=driver, jax_has_gpu="yes", OFFLINE="yes")
    assert done.returncode == 0
    assert log.endswith(f"{tmp_path}/python3 -m benchmarks --device gpu\n")
    assert not list(tmp_path.glob("venv/*/installed-*"))
    assert bench(tmp_path, OFFLINE="yes")[0].returncode == 1


def test_each_section_is_saved_and_memory_comes_before_the_device_is_claimed(tmp_path):
    program = """
import sys
from jax._src import xla_bridge
from benchmarks import __main__, suite
sys.modules["numba"] = None
suite.SECTIONS["memory"] = lambda plan: {"claimed": xla_bridge.backends_are_initialized()}
suite.SECTIONS["work"] = lambda plan: sys.exit(3)
__main__.main()
"""
    arguments = "--only", "curves", "memory", "work", "--out", tmp_path
    done = subprocess.run([sys.executable, "-c", program, *arguments], cwd=ROOT)
    saved = json.loads((tmp_path / "cpu.json").read_text())
    assert (done.returncode, saved["memory"]) == (3, {"claimed": False})
    assert saved["curves"] == {"skipped": "numba is not installed"}


def test_memory_is_the_accelerators_own():
    cards = [
        SimpleNamespace(platform="gpu", memory_stats=lambda n=n: {"peak_bytes_in_use": n})
        for n in (300, 700)
    ]
    assert fresh.peak_bytes(cards) == 700


def test_the_record_names_the_device_and_the_versions():
    record = describe_machine()
    assert record["devices"]
    assert record["versions"]["jaxlib"] == sys.modules["jaxlib"].__version__
