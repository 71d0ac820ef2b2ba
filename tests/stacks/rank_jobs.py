"""What each rank does for test_distributed.py. Run by torchrun, with an output folder."""

import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, prox
from hibsa_torch._ranks import gathered
from hibsa_torch.problems import Decentralized, solve_as_agent
from tests.helpers import batches, leaf, plain_loop, sample_losses, small_model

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
    return fully_shard(model, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))


def outcome(model, weights):
    return torch.cat(
        [gathered(p.detach()).flatten() for p in model.parameters()] + [weights.detach()]
    )


def robust_run(kind, wrap=list, **options):
    model, robust = parallel(kind), RobustLoss(3)
    lr = 0.05 if wrap is list else None
    return model, robust, HiBSA(wrap(model.parameters()), robust, lr, 0.03, **options)


def robust_job(kind, wrap=list, **options):
    model, robust, _ = plain_loop(*robust_run(kind, wrap, **options), own_batches())
    return outcome(model, robust.weights)


def compiled_job():
    model, robust, opt = robust_run("ddp")
    plain_loop(
        model, torch.compile(robust, fullgraph=True, backend="aot_eager"), opt, own_batches()
    )
    return outcome(model, robust.weights)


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


JOBS = {
    "ddp": lambda: robust_job("ddp"),
    "ddp with AdamW": lambda: robust_job("ddp", torch.optim.AdamW),
    "fsdp": lambda: robust_job("fsdp", nonfinite="raise"),
    "fsdp with AdamW in a box": lambda: robust_job(
        "fsdp", torch.optim.AdamW, min_prox=prox.Box(-0.3, 0.3)
    ),
    "fsdp with L1": lambda: robust_job("fsdp", min_prox=prox.L1(0.1)),
    "fsdp with a prox across shards": lambda: robust_job("fsdp", min_prox=prox.Ball(0.5, dim=None)),
    "ddp with a compiled loss": compiled_job,
    "accumulation": lambda: accumulation_job(with_losses=True),
    "accumulation from ids": lambda: accumulation_job(with_losses=False),
    "ddp closure": lambda: closure_job("ddp"),
    "fsdp closure": lambda: closure_job("fsdp"),
    "ddp constraints": lambda: closure_job("ddp", constrained=True),
}


def sharded_state(model, opt):
    return dict(
        zip(("model_state_dict", "optim_state_dict"), get_state_dict(model, opt), strict=True)
    )


def data_parallel(folder):
    results = {name: job() for name, job in JOBS.items()}
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
        robust_job("ddp")
    results["collectives"] = [call.args[0].numel() for call in spy.call_args_list]
    for wrap in (list, torch.optim.AdamW):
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


if __name__ == "__main__":
    dist.init_process_group("gloo")
    folder = Path(sys.argv[2])
    torch.save(globals()[sys.argv[1]](folder), folder / f"rank{dist.get_rank()}.pt")
    dist.barrier()
    dist.destroy_process_group()
