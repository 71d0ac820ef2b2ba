import contextlib
import os
import sys
from pathlib import Path

import pytest
import torch

os.environ["MPLBACKEND"] = "Agg"
os.environ["OMP_NUM_THREADS"] = "1"  # two test workers share the machine
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


# These run once on each device, which is then torch's default one.
ON_EACH_DEVICE = {"optimizer", "losses", "solvers", "test_perturbation.py"}


def pytest_addoption(parser):
    parser.addoption("--device", help="run only the device tests, and only on this device")
    parser.addoption("--shard", default="0/1", help="run every n-th test from the i-th, as i/n")


def pytest_generate_tests(metafunc):
    place = metafunc.definition.path.relative_to(Path(__file__).parent).parts[0]
    if place in ON_EACH_DEVICE and not metafunc.definition.get_closest_marker("host_only"):
        metafunc.fixturenames[:0] = ["device", "_default_device"]
    if "device" in metafunc.fixturenames:
        found = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
        names = [chosen] if (chosen := metafunc.config.getoption("device")) else found
        metafunc.parametrize("device", [torch.device(name) for name in names], ids=names)


def pytest_collection_modifyitems(config, items):
    first, step = map(int, config.getoption("shard").split("/"))
    everything = config.getoption("device") is None
    items[:] = [item for item in items if everything or "device" in item.fixturenames][first::step]


@pytest.fixture
def _default_device(device):
    with contextlib.nullcontext() if device.type == "cpu" else device:
        yield


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
