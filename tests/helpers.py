import io
import re
import socket
import sys
import time
from pathlib import Path

import pytest
import torch
from torch import nn

from hibsa_torch import HiBSA, RobustLoss

ROOT = Path(__file__).parent.parent


def leaf(values, dtype=torch.float64, device=None):
    return torch.as_tensor(values, dtype=dtype, device=device).clone().requires_grad_()


def assert_near(actual, expected, tol=1e-12):
    actual = torch.as_tensor(actual, dtype=getattr(actual, "dtype", torch.float64)).detach()
    expected = torch.as_tensor(expected, dtype=None if torch.is_tensor(expected) else actual.dtype)
    torch.testing.assert_close(actual, expected.detach().to(actual), atol=tol, rtol=0)


def assert_same_model(first, second, tol=0.0):
    for a, b in zip(first.parameters(), second.parameters(), strict=True):
        assert_near(a, b, tol)


def through_disk(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)


def small_model(dtype=torch.float32):
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 1), nn.Flatten(0)).to(dtype)


def batches(count, dtype=torch.float32):
    """Batches of 12 with groups of 7, 3 and 2, the last of which is only in the second half."""
    generator = torch.Generator().manual_seed(2)
    groups = torch.tensor([0, 0, 1, 0, 0, 0, 2, 1, 0, 2, 1, 0])
    inputs = torch.randn(count, 12, 4, generator=generator, dtype=dtype, device="cpu").to(
        groups.device
    )
    return [(x, x.sum(1) * (1 + groups) / 3, groups) for x in inputs]


def sample_losses(model, batch):
    return (model(batch[0]) - batch[1]) ** 2


def robust_setup(dtype=torch.float32, wrap=None, **options):
    model, robust = small_model(dtype), RobustLoss(3, distributed=options.get("distributed", True))
    min_side = wrap(model.parameters()) if wrap else model.parameters()
    options = {"lr": None if wrap else 0.05, "rho": 0.03, "recenter": 0.1} | options
    return model, robust, HiBSA(min_side, robust, **options)


def plain_loop(model, robust, opt, data):
    for batch in data:
        opt.zero_grad()
        robust(sample_losses(model, batch), batch[2]).backward()
        opt.step()
    return model, robust, opt


def assert_same_run(first, second, tol=0.0):
    assert_same_model(first[0], second[0], tol)
    assert_near(first[1].weights, second[1].weights, tol)
    assert first[2].iteration == second[2].iteration


def torchrun(ranks):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    where = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    return [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}", *where]


def wait_for_gloo():
    """It aborts a process that exits while its threads are still finishing a collective."""
    time.sleep(0.2)


def skip_without_models(code):
    """Skip the test if this code names a pretrained model that cannot be had."""
    for name in re.findall(r"(?:distilbert|timm)/[\w.]+", code):
        import huggingface_hub

        try:
            huggingface_hub.hf_hub_download(name, "model.safetensors")
        except Exception as error:  # the hub's errors come from several libraries
            if not _is_from_the_network(error):
                raise
            pytest.skip(f"{name} cannot be downloaded: {error}")


def _is_from_the_network(error):
    causes = ("ConnectError", "ConnectionError", "Timeout", "ProxyError", "OfflineModeIsEnabled")
    while error is not None:
        if any(cause in kind.__name__ for kind in type(error).__mro__ for cause in causes):
            return True
        error = error.__cause__ or error.__context__
    return False
