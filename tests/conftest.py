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
# All tests in these are slow, or need more than the `test` extra.
BEYOND_THE_CORE = {"stacks", "trainers"} | {
    f"test_{name}.py"
    for name in ("benchmarks", "checkpoint_format", "docs", "gpu_report", "mnist_benchmark")
}


def pytest_addoption(parser):
    parser.addoption("--core", action="store_true", help="do not even import the other tests")
    parser.addoption("--device", help="run only the device tests, and only on this device")
    parser.addoption("--shard", default="0/1", help="run every n-th test from the i-th, as i/n")


def _place(node):
    return node.path.relative_to(Path(__file__).parent).parts[0]


def pytest_ignore_collect(collection_path, config):
    return (config.getoption("core") and collection_path.name in BEYOND_THE_CORE) or None


def pytest_itemcollected(item):
    if _place(item) in BEYOND_THE_CORE:
        item.add_marker("slow")


def _on_each_device(node):
    return _place(node) in ON_EACH_DEVICE and not node.get_closest_marker("host_only")


def pytest_generate_tests(metafunc):
    if _on_each_device(metafunc.definition) or "device" in metafunc.fixturenames:
        found = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
        names = [chosen] if (chosen := metafunc.config.getoption("device")) else found
        metafunc.parametrize("_chosen_device", names, indirect=True)


def pytest_collection_modifyitems(config, items):
    first, step = map(int, config.getoption("shard").split("/"))
    if config.getoption("device") is not None:
        items[:] = [
            item for item in items if _on_each_device(item) or "device" in item.fixturenames
        ]
    items[:] = items[first::step]


@pytest.fixture(autouse=True)
def _chosen_device(request):
    device = torch.device(getattr(request, "param", "cpu"))
    is_default = device.type != "cpu" and _on_each_device(request.node)
    with device if is_default else contextlib.nullcontext():
        yield device


@pytest.fixture
def device(_chosen_device):
    return _chosen_device


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
