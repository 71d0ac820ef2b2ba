"""What each rank does for test_distributed.py. Run by torchrun, with an output folder."""

import contextlib
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.algorithms.join import Join
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

from hibsa_torch import (
    ConstrainedLoss,
    HiBSA,
    RobustLoss,
    attach,
    prox,
    tail_loss,
    worst_perturbation,
)
from hibsa_torch._ranks import gathered
from hibsa_torch.problems import Decentralized, solve_as_agent
from tests.helpers import (
    batches,
    leaf,
    plain_loop,
    sample_losses,
    small_model,
    through_disk,
    wait_for_gloo,
)

HAS_FSDP2 = torch.__version__ >= "2.6"
PATH_EDGES = [(0, 1), (1, 2)]


def own_batches(count=5):
    """Rank 0 gets five samples and none of group 2, rank 1 the other seven."""
    if not dist.is_initialized():
        return batches(count)
    rows = slice(5) if dist.get_rank() == 0 else slice(5, None)
    return [[tensor[rows] for tensor in batch] for batch in batches(count)]


def parallel(kind):
    model = small_model()
    if not dist.is_initialized():
        return model
    if kind == "ddp":
        return DistributedDataParallel(model)
    from torch.distributed.fsdp import fully_shard

    return fully_shard(model, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))


def outcome(model, weights):
    return torch.cat(
        [gathered(p.detach()).flatten() for p in model.parameters()] + [weights.detach()]
    )


def robust_run(kind, wrap=list, **options):
    model, robust = parallel(kind), RobustLoss(3)
    lr = 0.05 if wrap is list else None
    return model, robust, HiBSA(wrap(model.parameters()), robust, lr, **{"rho": 0.03} | options)


def robust_job(kind, wrap=list, **options):
    model, robust, _ = plain_loop(*robust_run(kind, wrap, **options), own_batches())
    return outcome(model, robust.weights)


def compiled_job():
    model, robust, opt = robust_run("ddp")
    plain_loop(
        model, torch.compile(robust, fullgraph=True, backend="aot_eager"), opt, own_batches()
    )
    return outcome(model, robust.weights)


def compiled_constraints_job():
    model, bounds = parallel("ddp"), ConstrainedLoss(1, 1)
    opt = HiBSA(model.parameters(), bounds, 0.01, "auto")
    lagrangian = torch.compile(bounds, fullgraph=True, backend="aot_eager")
    rows = slice(dist.get_rank(), None, 2) if dist.is_initialized() else slice(None)
    for inputs, targets, _ in batches(5):
        opt.zero_grad()
        outputs = model(inputs[rows])
        loss = (outputs - targets[rows]).square().mean()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*cannot read")
            lagrangian(loss, outputs.mean() + 1, outputs.square().mean() - 0.1).backward()
            opt.step()
    return outcome(model, bounds.weights)


def accumulation_job(with_losses):
    model, robust, opt = robust_run("ddp")
    data = own_batches(6)
    for parts in zip(data[::2], data[1::2], strict=True):
        opt.zero_grad()
        with torch.no_grad():
            losses = [sample_losses(model, part) for part in parts] if with_losses else None
        robust.plan([part[2] for part in parts], losses)
        for part in parts:
            (robust(sample_losses(model, part), part[2]) / 2).backward()
        opt.step()
    return outcome(model, robust.weights)


def closure_job(kind, constrained=False):
    """Two blocks and a closure that leaves backward to the optimizer."""
    model, y = parallel(kind), ConstrainedLoss(1) if constrained else leaf([0.5], torch.float32)
    params = list(model.parameters())
    opt = HiBSA(
        [{"params": params[:2]}, {"params": params[2:]}], y if constrained else [y], 0.05, 0.1
    )
    ranks = dist.get_world_size() if dist.is_initialized() else 1
    for batch in own_batches():

        def closure(batch=batch):
            loss = ranks * sample_losses(model, batch).sum() / 12
            return y(loss, loss - 1) if constrained else loss + y.sum() * (loss - 1)

        opt.step(closure)
    return torch.cat(
        [outcome(model, y.weights if constrained else y), opt.stationarity_gap(closure)[None]]
    )


def uneven_job(max_side, explicit=False, rho=0.03):
    """Rank 0 runs out after two batches. One process gets the samples that are left."""
    model = parallel("ddp")
    y = {"robust": RobustLoss(3), "tensor": leaf([0.5], torch.float32)}[max_side]
    opt = HiBSA(model.parameters(), y if max_side == "robust" else [y], 0.05, rho, recenter=0.1)
    data, ranks = own_batches(), 1
    context = contextlib.nullcontext()
    if dist.is_initialized():
        data, ranks = data[: 2 + 3 * dist.get_rank()], 2
        context = Join([model, opt]) if explicit else model.join()
    else:
        data[2:] = [[tensor[5:] for tensor in batch] for batch in data[2:]]
    with context:
        for batch in data:
            opt.zero_grad()
            losses = sample_losses(model, batch)
            loss = y(losses, batch[2]) if max_side == "robust" else ranks * y * losses.sum() / 12
            loss.backward()
            opt.step()
    if rho == "auto":  # a rank that ran out must go on at the others' count
        plain_loop(model, y, opt, own_batches(12))
    weights = y.weights if max_side == "robust" else y
    return torch.cat([outcome(model, weights), torch.tensor([opt.iteration])])


def attached_uneven_job():
    model, robust = parallel("ddp"), RobustLoss(3)
    opt = torch.optim.SGD(model.parameters(), 0.05)
    handle, data = attach(opt, robust), own_batches()
    if dist.is_initialized():
        with model.join():
            plain_loop(model, robust, opt, data[: 2 + 3 * dist.get_rank()])
    else:
        plain_loop(model, robust, opt, data[:2] + [[t[5:] for t in batch] for batch in data[2:]])
    return torch.cat([outcome(model, robust.weights), torch.tensor([handle.iteration])])


def crowded_uneven_job(crowd):
    """The joined run has had forerunners on its model, or its optimizer drives a second loss."""
    model, lagrangian = parallel("ddp"), ConstrainedLoss(1)
    lingering = []
    for _ in range(8 if crowd == "forerunners" else 1):
        opt = None  # so that the next one may take this one's address
        inner, robust = torch.optim.SGD(model.parameters(), 0.05), RobustLoss(3)
        opt = HiBSA(inner, robust, rho=0.03)
        lingering.append(inner)
    if crowd == "attached":
        attach(inner, lagrangian, rho=0.1)
    data, joined = own_batches(), dist.is_initialized()
    if not joined:
        data[2:] = [[tensor[5:] for tensor in batch] for batch in data[2:]]
    with model.join() if joined else contextlib.nullcontext():
        for batch in data[: 2 + 3 * dist.get_rank()] if joined else data:
            opt.zero_grad()
            loss = robust(sample_losses(model, batch), batch[2])
            (lagrangian(loss, torch.ones(1)) if crowd == "attached" else loss).backward()
            opt.step()
    return torch.cat([outcome(model, robust.weights), lagrangian.weights])


def bystander_job(use):
    """A HiBSA exists, but the joined loop evaluates, or trains with another optimizer."""
    model, robust, _opt = robust_run("ddp")
    other, joined = torch.optim.SGD(model.parameters(), 0.05), dist.is_initialized()
    robust.train(use != "eval mode")
    join = model.join(divide_by_initial_world_size=False) if joined else contextlib.nullcontext()
    no_sync = model.no_sync() if joined and use == "no_grad" else contextlib.nullcontext()
    with torch.set_grad_enabled(use != "no_grad"), no_sync, join:
        for batch in batches(5)[: 2 + 3 * dist.get_rank() if joined else 5]:
            other.zero_grad()
            losses = sample_losses(model, batch)
            if use != "no_grad":
                (losses.mean() if robust.training else robust(losses, batch[2])).backward()
                other.step()
    return outcome(model, robust.weights)


def joined_zero_job():
    """Each rank steps its shard of ZeRO, as torch's own `Join` has it, whoever is listed."""
    ends = []
    for listed in ("torch alone", "hibsa", "inner"):
        model, robust = parallel("ddp"), RobustLoss(3, floor=1.0)
        opt = inner = ZeroRedundancyOptimizer(model.parameters(), torch.optim.SGD, lr=0.05)
        if listed != "torch alone":
            opt = HiBSA(inner, robust, rho=0.0)
        with Join([model, opt if listed == "hibsa" else inner]):
            for batch in batches(2 + 3 * dist.get_rank()):
                opt.zero_grad()
                losses = sample_losses(model, batch)
                (losses.mean() + (0 if opt is inner else 0 * robust(losses, batch[2]))).backward()
                opt.step()
        ends.append(outcome(model, robust.weights))
    return ends


def overflow_job():
    """y's gradient overflows on the last rank alone, and x's on none."""
    model, y = parallel("ddp"), leaf([0.0], torch.float32)
    opt, scaler = HiBSA(model.parameters(), [y]), torch.amp.GradScaler("cpu", 1024.0)
    last = not dist.is_initialized() or dist.get_rank() == 1
    for index, batch in enumerate(batches(3)):
        model.zero_grad()
        slack = torch.tensor(100.0 if last and index == 1 else 1.0).half()
        scaler.scale(sample_losses(model, batch).mean() + (y.half() * slack).float()).backward()
        scaler.step(opt)
        scaler.update()
    assert (opt.iteration, scaler.get_scale()) == (2, 512)
    return outcome(model, y)


def zero_job(saved_as):
    """ZeRO with two groups and a closure, saved and loaded half-way. One process has AdamW."""

    def start():
        model, robust = parallel("ddp"), RobustLoss(3)
        params = list(model.parameters())
        groups = [{"params": params[::2]}, {"params": params[1::2], "weight_decay": 0.0}]
        if not dist.is_initialized():
            return model, robust, HiBSA(torch.optim.AdamW(groups, 0.01), robust)
        inner = ZeroRedundancyOptimizer(groups, torch.optim.AdamW, lr=0.01)
        return model, robust, HiBSA(inner, robust, nonfinite="raise")

    first, (model, robust, opt) = plain_loop(*start(), own_batches()[:2]), start()
    if not dist.is_initialized():
        return outcome(plain_loop(*first, own_batches()[2:])[0], first[1].weights)
    if saved_as == "whole":
        first[2].consolidate_state_dict()
        saved = [first[2].state_dict() if dist.get_rank() == 0 else None]
        dist.broadcast_object_list(saved)
    else:
        with pytest.warns(UserWarning, match="shard alone"):
            saved = [first[2].state_dict()]
        both = [None, None]
        dist.all_gather_object(both, saved[0])
        with pytest.raises(ValueError, match="only the shard of rank"):
            opt.load_state_dict(both[1 - dist.get_rank()])
    opt.load_state_dict(through_disk(saved[0]))
    model.load_state_dict(first[0].state_dict())
    for batch in own_batches()[2:]:
        opt.step(lambda batch=batch: robust(sample_losses(model, batch), batch[2]))
    return outcome(model, robust.weights)


def per_sample_job():
    """A bound on each of 24 samples' losses. Sample 0 cannot be evaluated."""
    model, bounds = parallel("ddp"), ConstrainedLoss(24, penalty=0.5)
    opt = HiBSA(model.parameters(), bounds, 0.01, "auto")
    rows = torch.arange(12)
    rows = rows[dist.get_rank() :: 2] if dist.is_initialized() else rows
    for step, batch in enumerate(batches(2) * 3):
        opt.zero_grad()
        losses, index = sample_losses(model, batch)[rows], rows + 12 * (step % 2)
        excess = (losses - 0.1).masked_fill(index == 0, torch.nan)
        bounds(torch.ones(()) + 0 * losses.mean(), excess, index=index).backward()
        opt.step()
    return outcome(model, bounds.weights)


def read_job(kind, indexed=False):
    """Each layer is a unit of FSDP, so a collective that only one rank starts would hang."""
    model, ranks = small_model(), dist.get_world_size() if dist.is_initialized() else 1
    if ranks > 1 and kind == "fsdp":
        from torch.distributed.fsdp import fully_shard

        for module in (model[0], model[2], model):
            fully_shard(module, mesh=init_device_mesh("cpu", (ranks,)))
    elif ranks > 1:
        model = DistributedDataParallel(model, static_graph=True)
    bounds = ConstrainedLoss(24 if indexed else 2)
    opt = HiBSA(torch.optim.SGD(model.parameters(), 0.02), bounds, rho="auto")
    rows = torch.arange(12)[dist.get_rank() :: 2] if ranks > 1 else torch.arange(12)
    for step, (inputs, targets, _) in enumerate(batches(20)):
        opt.zero_grad()
        outputs = model(inputs[rows])
        loss = (outputs - targets[rows]).square().mean()
        if indexed:
            bounds(loss, outputs + 0.5, index=rows + 12 * (step % 2)).backward()
        else:
            bounds(loss, [outputs.mean() + 1, outputs.square().mean() - 0.1]).backward()
        opt.step()
    assert bounds.statistics["shared"][0, 0] > 10
    return outcome(model, bounds.weights)


def unevenly_read_job():
    """Under FSDP, one rank alone has a constraint. Then the two meet inside the model."""
    from torch.distributed.fsdp import fully_shard

    model, bounds = small_model(), ConstrainedLoss(1)
    for module in (model[0], model[2], model):
        fully_shard(module, mesh=init_device_mesh("cpu", (2,)))
    opt = HiBSA(torch.optim.SGD(model.parameters(), 0.02), bounds, rho="auto")
    for inputs, targets, _ in own_batches():
        opt.zero_grad()
        outputs = model(inputs)
        excess = outputs.mean() + 1 if dist.get_rank() else None
        bounds((outputs - targets).square().mean(), excess).backward()
        opt.step()
    bounds(model(inputs).square().mean(), model(-inputs).mean() + 1).backward()
    opt.step()
    bounds(model(inputs).square().mean(), None).backward()  # which pools the last reading
    return torch.cat([outcome(model, bounds.weights), bounds.statistics["shared"][0, :1]])


def mesh_job(shape):
    """The loss, a constraint by index and a plain y, all pooled over a mesh."""
    mesh = init_device_mesh("cpu", shape) if dist.is_initialized() else True
    model, y, rows = parallel("ddp"), leaf([0.5], torch.float32), torch.arange(12)
    robust, bounds = RobustLoss(3, distributed=mesh), ConstrainedLoss(12, distributed=mesh)
    opt = HiBSA(model.parameters(), [robust, bounds, y], 0.01, 0.05, distributed=mesh)
    rows = rows[dist.get_rank() :: 2] if dist.is_initialized() else rows
    for batch in batches(5):
        opt.zero_grad()
        losses = sample_losses(model, batch)[rows]
        bounds(robust(losses, batch[2][rows]) + y * losses.mean(), losses, index=rows).backward()
        opt.step()
    return outcome(model, torch.cat([robust.weights, bounds.weights, y]))


def dtensor_job(sharded):
    """Losses, groups and constraints that are DTensors."""
    from torch.distributed.tensor import Replicate, Shard, distribute_tensor

    x, groups = torch.arange(8.0), torch.arange(8) % 3
    if dist.is_initialized():
        where = init_device_mesh("cpu", (2,)), [Shard(0) if sharded else Replicate()]
        x, groups = distribute_tensor(x, *where), distribute_tensor(groups, *where)
    robust, bound = RobustLoss(3), ConstrainedLoss(["mean"], 8)
    opt = HiBSA([x.requires_grad_()], [robust, bound], 0.05, 0.05)
    for _ in range(5):
        opt.zero_grad()
        (robust(x.square(), groups) + bound(x.sum(), {"mean": x.sum() / 8}, x - 1)).backward()
        opt.step()
    return torch.cat([gathered(x.detach()), robust.weights, bound.weights])


def adversarial_job():
    """Rank 0 takes more passes for its attack, so any collective in them would hang."""
    model, ranks = parallel("ddp"), dist.get_world_size() if dist.is_initialized() else 1
    opt, steps = torch.optim.SGD(model.parameters(), 0.05), 2 + (ranks > 1 and dist.get_rank() == 0)
    for inputs, targets, _ in own_batches():
        losses_of = lambda d, x=inputs, t=targets: (model(x + d) - t).square()  # noqa: E731
        delta = worst_perturbation(losses_of, inputs, prox.Box(-1e-4, 1e-4), steps)
        opt.zero_grad()
        (ranks * losses_of(delta).sum() / 12).backward()
        opt.step()
    return outcome(model, torch.zeros(1))


def players_job():
    """x is under DDP, and the critic under none."""
    model, critic = parallel("ddp"), leaf([0.5, -0.5], torch.float32)
    opt = HiBSA(torch.optim.Adam(model.parameters(), 0.01), [critic], rho=0.05, gamma="auto")
    ranks = dist.get_world_size() if dist.is_initialized() else 1
    for inputs, targets, _ in own_batches():

        def marks(values):
            return ranks * (critic[0] * values + critic[1] * values.square()).sum() / 12

        opt.step(
            lambda x=inputs: -marks(model(x)),
            lambda x=inputs, t=targets: marks(model(x)) - marks(t) + critic.square().sum(),
        )
    return outcome(model, critic.detach())


def tail_job():
    model = parallel("ddp")
    (loss := tail_loss(sample_losses(model, own_batches()[0]), 0.3)).backward()
    return torch.cat([loss.detach()[None], *(param.grad.flatten() for param in model.parameters())])


JOBS = {
    "an attack": adversarial_job,
    "the tail": tail_job,
    "a mesh": lambda: mesh_job((2,)),
    "a mesh of two dimensions": lambda: mesh_job((1, 2)),
    "sharded losses": lambda: dtensor_job(sharded=True),
    "replicated losses": lambda: dtensor_job(sharded=False),
    "two players": players_job,
    "ddp with readings": lambda: read_job("ddp"),
    "ddp with readings by index": lambda: read_job("ddp", indexed=True),
    "fsdp with readings": lambda: read_job("fsdp"),
    "ddp with auto": lambda: robust_job("ddp", rho="auto"),
    "a constraint for each sample": per_sample_job,
    "join": lambda: uneven_job("robust"),
    "join with the optimizer listed": lambda: uneven_job("robust", explicit=True),
    "join under auto, and a further epoch": lambda: uneven_job("robust", rho="auto"),
    "join with y as a tensor": lambda: uneven_job("tensor"),
    "join under attach": attached_uneven_job,
    "join after earlier optimizers": lambda: crowded_uneven_job("forerunners"),
    "join with a further loss attached": lambda: crowded_uneven_job("attached"),
    "join without gradients": lambda: bystander_job("no_grad"),
    "join with the loss in eval mode": lambda: bystander_job("eval mode"),
    "join with another optimizer": lambda: bystander_job("another optimizer"),
    "overflow on one rank": overflow_job,
    "zero, consolidated": lambda: zero_job("whole"),
    "zero, a shard for each rank": lambda: zero_job("shards"),
    "ddp": lambda: robust_job("ddp"),
    "ddp with AdamW": lambda: robust_job("ddp", torch.optim.AdamW),
    "fsdp": lambda: robust_job("fsdp", nonfinite="raise"),
    "fsdp with AdamW in a box": lambda: robust_job(
        "fsdp", torch.optim.AdamW, min_prox=prox.Box(-0.3, 0.3)
    ),
    "fsdp with L1": lambda: robust_job("fsdp", min_prox=prox.L1(0.1)),
    "fsdp with a prox across shards": lambda: robust_job("fsdp", min_prox=prox.Ball(0.5, dim=None)),
    "ddp with a compiled loss": compiled_job,
    "ddp with compiled constraints": compiled_constraints_job,
    "accumulation": lambda: accumulation_job(with_losses=True),
    "accumulation from ids": lambda: accumulation_job(with_losses=False),
    "ddp closure": lambda: closure_job("ddp"),
    "fsdp closure": lambda: closure_job("fsdp"),
    "ddp constraints": lambda: closure_job("ddp", constrained=True),
}
JOBS = {name: job for name, job in JOBS.items() if HAS_FSDP2 or "fsdp" not in name}


def sharded_state(model, opt):
    return dict(
        zip(("model_state_dict", "optim_state_dict"), get_state_dict(model, opt), strict=True)
    )


def data_parallel(folder):
    results = {name: job() for name, job in JOBS.items()}
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
        robust_job("ddp")
        robust_job("ddp", rho="auto")
    results["unevenly read"] = unevenly_read_job() if HAS_FSDP2 else None
    results["joined zero"] = joined_zero_job()
    results["collectives"] = [call.args[0].numel() for call in spy.call_args_list]
    for wrap in (list, torch.optim.AdamW) if HAS_FSDP2 else ():
        model, _, opt = plain_loop(*robust_run("fsdp", wrap), own_batches()[:3])
        dcp.save(sharded_state(model, opt), checkpoint_id=folder / wrap.__name__)
    return results


def agents_problem(convex):
    drawn = Decentralized.random(3, 4, convex=convex)
    return Decentralized(drawn.objectives, PATH_EDGES, drawn.x0, [0.3, 0.0], drawn.regularizers)


def agents(folder):
    rank = dist.get_rank()
    neighbors = [{1: 0.3}, {0: 0.3, 2: 0.0}, {1: 0.0}][rank]
    results = {}
    with mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as spy:
        for convex in (True, False):
            problem = agents_problem(convex)
            own = (
                problem.objectives[rank],
                problem.x0[rank],
                neighbors,
                problem.regularizers[rank],
            )
            results[convex] = solve_as_agent(*own, iterations=500)
    return results | {
        "peers": sorted({op.peer for call in spy.call_args_list for op in call.args[0]})
    }


def run_job(jobs):
    dist.init_process_group("gloo")
    folder = Path(sys.argv[2])
    torch.save(jobs[sys.argv[1]](folder), folder / f"rank{dist.get_rank()}.pt")
    dist.barrier()
    dist.destroy_process_group()
    wait_for_gloo()


if __name__ == "__main__":
    run_job(globals())
