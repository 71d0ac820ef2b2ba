"""Several gloo processes on loopback, against one process on the joined batch."""

import subprocess

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss
from tests.helpers import (
    ROOT,
    assert_near,
    assert_same_run,
    batches,
    leaf,
    plain_loop,
    sample_losses,
    small_model,
    torchrun,
)
from tests.stacks import rank_jobs

pytestmark = [
    pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf"),
    pytest.mark.xdist_group("ranks"),
    pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)"),
]


def launch(job, ranks, folder):
    command = [*torchrun(ranks), "-m", "tests.stacks.rank_jobs", job, folder]
    subprocess.run(command, cwd=ROOT, check=True, timeout=240)
    return [torch.load(folder / f"rank{rank}.pt", weights_only=True) for rank in range(ranks)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def two_ranks(folder):
    return launch("data_parallel", 2, folder)


@pytest.mark.parametrize("job", rank_jobs.JOBS)
def test_two_ranks_agree_and_equal_one_process(two_ranks, job):
    assert torch.equal(two_ranks[0][job], two_ranks[1][job])
    assert_near(two_ranks[0][job], rank_jobs.JOBS[job](), 1e-6)


@pytest.mark.skipif(not rank_jobs.HAS_FSDP2, reason="FSDP2 needs torch 2.6")
def test_a_reading_on_one_rank_alone_starts_no_collective(two_ranks):
    first, second = (rank["unevenly read"] for rank in two_ranks)
    assert torch.equal(first, second)
    assert first[-1] == 5


def test_join_keeps_the_part_of_a_wrapped_optimizer(two_ranks):
    for alone, *wrapped in (rank["joined zero"] for rank in two_ranks):
        assert_near(torch.stack(wrapped), alone.expand(2, -1), 0)


def test_the_loss_costs_one_small_collective_a_step(two_ranks):
    assert two_ranks[0]["collectives"] == [6] * 10


@pytest.mark.parametrize("wrap", [list, torch.optim.AdamW])
@pytest.mark.skipif(not rank_jobs.HAS_FSDP2, reason="FSDP2 needs torch 2.6")
def test_a_sharded_checkpoint_loads_on_one_process(two_ranks, folder, wrap):
    model, _, opt = run = rank_jobs.robust_run(None, wrap)
    state = rank_jobs.sharded_state(model, opt)
    dcp.load(state, checkpoint_id=folder / wrap.__name__)
    set_state_dict(model, opt, **state)
    whole = plain_loop(*rank_jobs.robust_run(None, wrap), batches(5))
    assert_same_run(plain_loop(*run, batches(5)[3:]), whole, 1e-6)


@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize("wrap", [list, torch.optim.SGD, torch.optim.AdamW])
def test_checkpoints_round_trip_with_two_losses_and_a_tensor(flatten, wrap, tmp_path):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)

    def start():
        model, robust, bound = small_model(), RobustLoss(3), ConstrainedLoss(1)
        x = list(model.parameters())
        model.y = torch.nn.Parameter(torch.ones(()))
        return model, robust, HiBSA(wrap(x), [robust, bound, model.y], recenter=0.1), bound

    def go(run, data):
        model, robust, opt, bound = run
        for batch in data:
            opt.zero_grad()
            losses = sample_losses(model, batch)
            bound(robust(losses, batch[2]) + model.y * losses[0], losses[1] - 0.1).backward()
            opt.step()
        opt.zero_grad()
        return run

    def state_of(run):
        state = get_state_dict(run[0], run[2], options=options)
        return {"model_state_dict": state[0], "optim_state_dict": state[1]}

    first, second = go(start(), batches(3)), start()
    dcp.save(state_of(first), checkpoint_id=tmp_path)
    state = state_of(second)
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(second[0], second[2], **state, options=options)
    whole = go(start(), batches(3) * 2)
    for run in (first, second):
        assert_same_run(go(run, batches(3)), whole)
        assert_near(run[3].weights, whole[3].weights, 0)


def test_a_capturable_optimizer_gets_its_moments_back(tmp_path):
    def start():
        return rank_jobs.robust_run(None, torch.optim.AdamW, capturable=True)

    first, (model, _, opt) = plain_loop(*start(), batches(3)), (second := start())
    dcp.save(rank_jobs.sharded_state(first[0], first[2]), checkpoint_id=tmp_path)
    state = rank_jobs.sharded_state(model, opt)
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(model, opt, **state)
    assert_same_run(plain_loop(*second, batches(2)), plain_loop(*first, batches(2)))


def test_asking_for_the_state_before_any_step_changes_nothing():
    both = torch.nn.ParameterList([leaf([5.0]), leaf([5.0])])
    opt = HiBSA([both[0]], [both[1]], max_prox=lambda v, step: v.clamp(0, 1))
    model_state, optimizer_state = get_state_dict(both, opt)
    set_state_dict(both, opt, model_state_dict=model_state, optim_state_dict=optimizer_state)
    assert (opt.iteration, both[0].item(), both[1].item()) == (0, 5, 5)
    assert "center" in optimizer_state["state"]["1"]


def test_one_agent_a_rank_gives_the_single_process_result(tmp_path):
    ranks = launch("agents", 3, tmp_path)
    assert [rank["peers"] for rank in ranks] == [[1], [0, 2], [1]]
    for convex in (True, False):
        x, gaps = zip(*(rank[convex] for rank in ranks), strict=True)
        assert max(gaps) < 1e-6
        assert_near(torch.stack(x), rank_jobs.agents_problem(convex).solve().x, 1e-6)
