"""Steps that are recorded once and replayed, and steps that the device may skip."""

import math

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, attach, prox, schedules
from tests.helpers import assert_near, leaf, through_disk

pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")


class Run:
    """Every kind of max side at once. One group never occurs."""

    def __init__(self, rho, device="cpu", wrap=list, unit=None, **options):
        with torch.device(device):
            self.x, self.y = (torch.ones(2, requires_grad=True) for _ in range(2))
            self.robust, self.bound = RobustLoss(3, floor=0.2), ConstrainedLoss(1, unit=unit)
            self.groups = torch.arange(2)
        tensor = {"params": [self.y], "rho": 0.1, "prox": prox.Box(-1, 2), "recenter": 0.1}
        self.opt = HiBSA(wrap([self.x]), [self.robust, self.bound, tensor], rho=rho, **options)

    def loss(self):
        losses = (self.x - 2 * self.groups) ** 2 + self.x.flip(0) ** 2
        return self.bound(self.robust(losses, self.groups) + self.x @ self.y, self.x.sum() + 1)

    def step(self):
        self.opt.zero_grad()
        self.loss().backward()
        self.opt.step()

    def point(self):
        return torch.cat([self.x, self.y, self.robust.weights, self.bound.weights]).detach()


def after(steps, rho, **options):
    run = Run(rho, **options)
    for _ in range(steps):
        run.step()
    return run


def captured(step, device):
    if device.type == "cpu":
        return make_fx(step)(), 2  # tracing takes the step, and capturing does not
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        step()
    return graph.replay, 1


@pytest.mark.parametrize("rho", [0.05, "auto"])
def test_a_replayed_graph_equals_the_eager_run(rho, device):
    options = {"beta": schedules.PowerLaw(0.1, 0.5), "device": device, "unit": 1.0}
    run = after(1, rho, capturable=True, **options)
    replay, done = captured(lambda: run.step(), device)
    for _ in range(130 - done):
        torch.no_grad()(replay)()
    assert_near(run.point(), after(130, rho, **options).point(), 1e-5)
    assert (run.opt.iteration, run.opt.param_groups[3]["gamma"]) == (130, 130**-0.25)
    fresh = Run(rho, **options)
    fresh.opt.load_state_dict(through_disk(run.opt.state_dict()))
    assert fresh.opt.iteration == 130


def test_capture_is_refused_without_the_flag(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="capturable=True"):
        Run(0.05).step()


@pytest.mark.parametrize("options", [{"gamma": lambda r: 1 / r}, {"nonfinite": "skip"}])
def test_what_a_graph_would_freeze_is_refused(options):
    with pytest.raises(ValueError, match="capturable"):
        Run(0.05, capturable=True, **options)


@pytest.mark.parametrize("rho", [0.05, "auto"])
@pytest.mark.parametrize("place", ["cpu", "meta"])
def test_a_step_compiles_to_one_graph_on_the_device(rho, place):
    torch.compiler.reset()
    run, counter = after(1, rho, device=place, capturable=True), CompileCounterWithBackend("eager")
    run.opt.step = torch.compile(run.opt.step, backend=counter, fullgraph=True)
    for _ in range(9):
        run.step()
    (graph,) = counter.graphs
    values = [node.meta.get("example_value") for node in graph.graph.nodes]
    assert {value.device.type for value in values if torch.is_tensor(value)} == {place}
    if place == "cpu":
        assert_near(run.point(), after(10, rho).point(), 1e-6)


@pytest.mark.parametrize("rho", [0.05, "auto"])
@pytest.mark.parametrize("unscale_first", [False, True])
def test_a_fused_optimizer_skips_an_overflow_without_the_host(rho, unscale_first, device):
    class NoReading(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            assert op is not torch.ops.aten._local_scalar_dense.default
            return op(*args, **(kwargs or {}))

    options = {"device": device, "wrap": lambda x: torch.optim.AdamW(x, 0.05, fused=True)}
    run, scaler = Run(rho, **options), torch.amp.GradScaler(device.type, 4.0)
    for step in range(13):
        run.opt.zero_grad()
        scaler.scale(run.loss() * (math.inf if step == 3 else 1)).backward()
        if unscale_first:
            scaler.unscale_(run.opt)
        with NoReading():
            scaler.step(run.opt)
        scaler.update()
    assert run.opt.iteration == 12
    assert_near(run.point(), after(12, rho, **options).point(), 1e-6)


def test_a_schedule_of_ones_own_makes_the_scaler_decide():
    x = leaf([1.0], torch.float32)
    opt = HiBSA(torch.optim.AdamW([x], fused=True), RobustLoss(1), gamma=lambda r: 1 / r)
    assert not opt._step_supports_amp_scaling


@pytest.mark.parametrize("rho", [0.05, "auto"])
@pytest.mark.parametrize("attached", [False, True])
def test_replayed_passes_with_an_eager_step_equal_the_eager_run(rho, attached, device):
    def run(graphed):
        with torch.device(device):
            x, robust, bound = torch.zeros(1), RobustLoss(2), ConstrainedLoss(1, unit=1.0)
            groups, targets = torch.arange(4) % 2, torch.tensor([0.0, 2.0, 0.0, 6.0])
        x.requires_grad_().grad = torch.zeros_like(x)
        opt = torch.optim.SGD([x], 0.02)
        if attached:
            attach(opt, robust, rho), attach(opt, bound, rho)
        else:
            opt = HiBSA(opt, [robust, bound], rho=rho)

        def passes():
            x.grad.zero_()
            bound(robust((x - targets).square(), groups), x - 1).backward()

        passes(), opt.step()
        replay, done = captured(passes, device) if graphed else (passes, 1)
        for step in range(1, 60):
            if step >= done:  # one odd batch goes round the graph
                (passes if step == 30 or not graphed else torch.no_grad()(replay))()
            opt.step()
        return torch.cat([x.detach(), robust.weights, bound.weights])

    assert_near(run(True), run(False), 1e-4)
