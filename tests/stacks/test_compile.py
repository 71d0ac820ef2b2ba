import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, minimax, prox, solve
from tests.helpers import assert_near, assert_same_run, batches, leaf, robust_setup, sample_losses

# The compiler reads .grad of its inputs and hides this warning, unless warnings are errors.
pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def train(compiler, data, wrap, rho, after_step=lambda: None):
    model, robust, opt = run = robust_setup(wrap=wrap, rho=rho, beta=lambda r: r)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.9)
    forward = compiler(lambda batch: robust(sample_losses(model, batch), batch[2]), fullgraph=True)
    step = compiler(opt.step)
    for batch in data:
        opt.zero_grad()
        forward(batch).backward()
        step()
        scheduler.step()
        after_step()
    return run


@pytest.mark.parametrize(
    ("backend", "wrap", "rho"),
    [("inductor", None, 0.03), ("aot_eager", torch.optim.AdamW, 0.03), ("aot_eager", None, "auto")],
)
def test_equals_eager_with_no_break_in_the_loss_and_no_recompilation(backend, wrap, rho):
    counter, graphs, data = CompileCounterWithBackend(backend), [], batches(8)
    data[5] = (*data[5][:2], data[5][2] % 2)  # a group is absent

    def compiler(function, **options):
        return torch.compile(function, backend=counter, **options)

    run = train(compiler, data, wrap, rho, lambda: graphs.append(counter.frame_count))
    assert graphs[0] >= (1 if wrap else 2)  # the loss, and a plain min side's update
    assert graphs == graphs[:1] * 8
    assert_same_run(run, train(lambda function, **_: function, data, wrap, rho), 1e-6)


def test_a_compiled_step_with_proxes_and_y_as_a_tensor():
    ends, graphs, counter = [], [], CompileCounterWithBackend("aot_eager")
    for compiled in (False, True):
        x, y = leaf([1.0, -2.0]), leaf([0.5, 0.5])
        opt = HiBSA(
            [x], [y], 0.1, 0.1, beta=lambda r: r, min_prox=prox.L1(0.1), max_prox=prox.Simplex()
        )
        step = torch.compile(opt.step, backend=counter) if compiled else opt.step
        for _ in range(6):
            opt.zero_grad()
            (y @ x**2).backward()
            step()
            graphs.append(counter.frame_count)
        step(lambda x=x, y=y: y @ x**2)
        ends.append(torch.cat([x, y]))
    assert_near(*ends)
    assert graphs[6] > 0  # torch may take more than one attempt at the first graph
    assert graphs == [0] * 6 + [graphs[6]] * 6


@pytest.mark.parametrize("rho", [None, "auto"])
def test_the_constrained_loss_compiles_whole(rho):
    ends = []
    for compiled in (False, True):
        x, lagrangian = leaf([2.0, 3.0], torch.float32), ConstrainedLoss(1, 1, unit=2.0)
        opt = HiBSA([x], lagrangian, rho=rho)
        loss = (
            torch.compile(lagrangian, fullgraph=True, backend="aot_eager")
            if compiled
            else lagrangian
        )
        for _ in range(5):
            opt.step(lambda x=x, loss=loss: loss(x @ x, x[:1] - 1, x[1:] - 1))
        ends.append(torch.cat([x, lagrangian.weights]))
    assert_near(*ends, 1e-6)


def test_a_compiled_loss_says_once_that_it_cannot_read():
    x, lagrangian = leaf([0.0], torch.float32), ConstrainedLoss(1)
    opt, counter = HiBSA([x], lagrangian, 0.1, "auto"), CompileCounterWithBackend("aot_eager")
    loss = torch.compile(lagrangian, fullgraph=True, backend=counter)
    with pytest.warns(UserWarning, match="inside torch.compile.*unit=") as caught:  # noqa: PT031
        for _ in range(600):
            opt.step(lambda: loss((x - 3).square().sum(), x - 1))
    assert sum("cannot read" in str(warning.message) for warning in caught) == 1
    assert counter.frame_count == 1
    assert_near(torch.cat([x, lagrangian.weights]), [1, 4], 0.02)


@pytest.mark.parametrize("micro_batches", [1, 2])
def test_compiled_constraints_by_index_take_the_eager_steps_under_auto(micro_batches, float64):
    ends, bounds = [], torch.linspace(0, 2, 40)
    for compiled in (False, True):
        torch.manual_seed(0)
        x, lagrangian = leaf([2.0]), ConstrainedLoss(40, unit=0.5)
        opt = HiBSA([x], lagrangian, 0.01, "auto")
        loss = torch.compile(lagrangian, fullgraph=True, backend="aot_eager", disable=not compiled)
        for length in [4, 4, 3, 5] * 5:
            opt.zero_grad()
            for rows in torch.randint(40, (micro_batches, length)):
                loss((x - 3).square().sum(), x - bounds[rows], index=rows).backward()
            opt.step()
        ends.append(torch.cat([x, lagrangian.weights]))
    assert_near(*ends)


@pytest.mark.parametrize(
    "units", [{}, {"scale": "start"}, {"scale": [1, 2, 4], "reference": [0, 0.1, 0.2]}], ids=str
)
def test_compiled_micro_batches_count_as_eager_ones_under_auto(units, float64):
    ends = []
    for compiled in (False, True):
        torch.manual_seed(0)
        x, robust = leaf([0.0]), RobustLoss(3, floor=0.5, **units)
        opt = HiBSA([x], robust, 0.05, "auto")
        loss = torch.compile(robust, fullgraph=True, backend="aot_eager", disable=not compiled)
        for _ in range(15):
            opt.zero_grad()
            for groups in torch.randint(3, (3, 2)):
                loss((x - groups) ** 2, groups).backward()
            opt.step()
        ends.append(torch.cat([x, robust.weights]))
    assert_near(*ends)


@pytest.mark.parametrize("solver", ["minimax", "solve"])
def test_the_solvers_take_a_compiled_function(solver):
    def cb2(x):
        return torch.stack([x[0] ** 2 + x[1] ** 4, (2 - x) @ (2 - x), 2 * (x[1] - x[0]).exp()])

    start, weights = torch.full((2,), 2.0).double(), torch.ones(3).double() / 3
    if solver == "minimax":
        result = minimax(torch.compile(cb2, backend="aot_eager"), start)
    else:
        f = torch.compile(lambda x, y: y @ cb2(x), backend="aot_eager")
        result = solve(f, start, weights, None, prox.Simplex())
    assert result.converged
    assert_near(result.value, 1.9522245, 1e-6)
