"""Steps on fake CUDA tensors, which have no values: reading one on the host raises."""

from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torchgen
import yaml
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, _ranks, attach, prox


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ops, self.devices = [], set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if op.namespace == "aten":
            self.ops.append(op)
            leaves = tree_leaves((args, kwargs, result))
            self.devices |= {leaf.device.type for leaf in leaves if torch.is_tensor(leaf)}
        return result


def with_gradient(*shape, device="cuda", dtype=torch.float32):
    param = torch.zeros(shape, device=device, dtype=dtype)
    param.grad = torch.ones_like(param)
    return param


PROXES = [
    None,
    prox.Simplex(),
    prox.Box(-torch.ones(4), 1),
    prox.Ball(2),
    prox.Budget(torch.ones(3)),
    prox.CappedSimplex(0.5),
    prox.L1(0.1, within=prox.NonNegative()),
    prox.GroupL2(0.1),
    prox.SquaredPull(1),
    prox.KLPull(1, [0.1, 0.2, 0.3, 0.4]),
]


@pytest.mark.parametrize("operator", PROXES, ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_step_stays_on_the_device(operator, dtype):
    with FakeTensorMode(allow_non_fake_inputs=True):
        x, y = with_gradient(3, 4, dtype=dtype), with_gradient(3, 4, dtype=dtype)
        opt = HiBSA([x], [y], beta=lambda r: r, recenter=0.1, min_prox=operator, max_prox=operator)
        with Recorder() as recorder:
            opt.step()
            opt.step()
    assert recorder.devices == {"cuda"}


def meta_step(kind, rho, micro_batches=1):
    """Return a function for one step on the meta device, where autograd works without a driver."""
    with torch.device("meta"):
        loss, x, groups = kind(8), torch.ones(8, requires_grad=True), torch.arange(8)
    opt = HiBSA([x], loss, rho=rho, recenter=0.1)

    def step():
        opt.zero_grad()
        for _ in range(micro_batches):
            (loss(x, groups) if kind is RobustLoss else loss(x.sum(), x.mean() / x)).backward()
        opt.step()

    return step


@pytest.mark.parametrize("kind", [RobustLoss, ConstrainedLoss])
@pytest.mark.parametrize("rho", [None, "auto"])
@pytest.mark.parametrize(("micro_batches", "steps"), [(1, 201), (3, 2)])
def test_the_losses_stay_on_the_device(kind, rho, micro_batches, steps):
    step = meta_step(kind, rho, micro_batches)
    with Recorder() as recorder:
        for _ in range(steps):
            step()
    assert recorder.devices == {"meta"}


def test_a_robust_step_adds_at_most_24_ops():
    x, groups, robust = torch.ones(8, requires_grad=True), torch.arange(8) % 4, RobustLoss(4)

    def ops(opt, loss):
        for _ in range(5):
            with Recorder() as recorder:
                opt.zero_grad()
                loss().backward()
                opt.step()
        return sum(not op.is_view for op in recorder.ops)

    plain = ops(torch.optim.SGD([x], foreach=True), lambda: (2 * x)[0])
    assert ops(HiBSA([x], robust), lambda: robust(2 * x, groups)) <= plain + 24


def test_a_plan_with_ids_on_the_cpu_leaves_the_loss_on_its_device():
    robust = RobustLoss(3).to("meta")
    robust.plan([torch.arange(6) % 3])
    assert robust.weights.is_meta
    assert robust.ledger.plan.shares.is_meta


def test_the_fake_device_does_notice_a_synchronisation():
    with FakeTensorMode(), pytest.raises(DataDependentOutputException):
        HiBSA([with_gradient(3)], [with_gradient(3)], nonfinite="raise").step()


@pytest.mark.parametrize("operator", [None, prox.Box(0, 1), prox.L1(0.1)], ids=repr)
def test_the_op_count_does_not_grow_with_the_number_of_tensors(operator):
    counts = []
    for tensors in (2, 50):
        sides = ([with_gradient(3, device="cpu") for _ in range(tensors)] for _ in range(2))
        opt = HiBSA(*sides, recenter=0.1, min_prox=operator, max_prox=operator)
        opt.step()
        with Recorder() as recorder:
            opt.step()
        counts.append(len(recorder.ops))
    assert counts[0] == counts[1]


@pytest.fixture(scope="module")
def has_apple_kernel():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    table = {entry["func"].partition("(")[0]: entry for entry in entries}

    def has_kernel(name):
        entry = table.get(name.removeprefix("aten::"), {})
        backends = "".join(entry.get("dispatch", ()))
        if "MPS" in backends or "Composite" in backends:
            return True
        delegate = entry.get("structured_delegate")
        return has_kernel(delegate) if delegate else not backends

    assert not has_kernel("aten::_cudnn_rnn")
    return has_kernel


def every_kind_of_step(rho):
    x, y, ids = (
        torch.rand(8, requires_grad=True),
        torch.rand(4, requires_grad=True),
        torch.arange(8),
    )
    robust, bound = RobustLoss(4, floor=0.1), ConstrainedLoss(8, 8, penalty=0.1, cap=9)
    opt = HiBSA([x], [robust, bound, {"params": [y], "rho": 0.1}], rho=rho, nonfinite="skip")
    forms = [
        lambda v: robust(v, ids % 4, sample_weights=ids),
        lambda v: robust(v, membership=torch.eye(4)[ids % 4], scores=(v, ids % 4)),
        lambda v: robust(v[:4], counts=ids[:4], scores=v[:4]),
        lambda v: bound(v.sum(), v, v - 1, measured=torch.cat([v, v])),
        lambda v: bound(v.sum(), v[:3], index=ids[:3]),
    ]
    for step in range(40):
        opt.zero_grad()
        for _ in range(1 + step % 2):
            (forms[step % 5](x.square()) + y.sum()).backward()
        opt.step()
    robust.report(), bound.report(), robust(x.detach(), ids % 4)


@pytest.mark.parametrize("rho", [0.01, "auto"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_op_of_a_step_has_a_kernel_for_apples_gpus(has_apple_kernel, rho):
    with Recorder() as recorder:
        every_kind_of_step(rho)
        for operator in PROXES:
            x, y = (with_gradient(3, 4, device="cpu") for _ in range(2))
            HiBSA([x], [y], recenter=0.1, min_prox=operator, max_prox=operator).step()
    assert {op.name() for op in recorder.ops if not has_apple_kernel(op.name())} == set()


@pytest.mark.parametrize("attached", [False, True])
def test_a_capturable_step_follows_a_model_that_moves_later(attached):
    x, y, robust = (
        torch.ones(4, requires_grad=True),
        torch.ones(4, requires_grad=True),
        RobustLoss(4),
    )
    opt = torch.optim.SGD([x]) if attached else HiBSA([x], [robust, y], capturable=True)
    if attached:
        attach(opt, robust, 0.1, capturable=True)
    for tensor in (x, y):
        torch.utils.swap_tensors(tensor, torch.ones(4, device="meta", requires_grad=True))
    for _ in range(2):
        robust(x * y).backward()
        with Recorder() as recorder:
            opt.step()
    assert recorder.devices == {"meta"}


@pytest.fixture
def reduced_on():
    """The devices of all-reduces among two ranks whose backend, like NCCL, takes no CPU tensor."""
    devices = []
    with mock.patch.multiple(
        dist,
        is_initialized=lambda: True,
        get_world_size=lambda group: 2,
        get_backend_config=lambda group: "cuda:nccl",
        all_reduce=lambda tensor, group: devices.append(tensor.device.type),
    ):
        yield devices


def test_a_plan_before_the_first_loss_reduces_on_the_models_device(reduced_on):
    x, robust = torch.ones(4, device="meta", requires_grad=True), RobustLoss(2)
    _handle = attach(torch.optim.SGD([x]), robust)
    robust.plan([torch.arange(4) % 2])
    assert reduced_on == ["meta"]


def test_tensors_on_the_cpu_are_reduced_where_the_backend_wants_them(reduced_on):
    with FakeTensorMode():
        totals = _ranks.summed([torch.ones(2)], True)
        totals += _ranks.summed([torch.ones(()), torch.ones(2, device="cuda")], True)
    assert reduced_on == ["cuda", "cuda"]
    assert [total.device.type for total in totals] == ["cpu", "cpu", "cuda"]
