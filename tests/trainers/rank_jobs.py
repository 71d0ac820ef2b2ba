"""What each rank does for test_two_ranks.py. Run by torchrun, with a job and a folder."""

import os

import pytest
import torch
import torch.distributed as dist

from hibsa_torch import GroupMeans, HiBSA, RobustLoss, attach
from tests.helpers import batches, sample_losses, small_model
from tests.stacks.rank_jobs import outcome, own_batches, parallel, run_job


def adamw(model):
    params = list(model.parameters())
    return torch.optim.AdamW(
        [{"params": params[::2]}, {"params": params[1::2], "weight_decay": 0}], 0.02
    )


def accumulated(model, robust, opt, data):
    for index, batch in enumerate(data):
        (robust(sample_losses(model, batch), batch[2]) / 2).backward()
        if index % 2:
            opt.step()
            opt.zero_grad()


def plain():
    """What every stack must equal: `HiBSA` in one process, with two micro-batches a step."""
    model, robust = small_model(), RobustLoss(3)
    accumulated(model, robust, HiBSA(adamw(model), robust, rho="auto"), batches(12))
    return outcome(model, robust.weights)


def under_deepspeed(stage):
    import deepspeed

    deepspeed.ops.__compatible_ops__.clear()  # so that it compiles no extension
    model, robust = small_model(), RobustLoss(3)
    zero = {"stage": stage, "reduce_bucket_size": 1000, "allgather_bucket_size": 1000}
    config = {"train_batch_size": 24, "gradient_accumulation_steps": 2, "gradient_clipping": 0.0}
    config |= {"zero_optimization": zero, "zero_allow_untested_optimizer": True}
    if stage:
        other = small_model()
        with pytest.raises(ValueError, match="attach"):
            deepspeed.initialize(
                model=other, optimizer=HiBSA(adamw(other), RobustLoss(3)), config=config
            )
    engine, opt, *_ = deepspeed.initialize(model=model, optimizer=adamw(model), config=config)
    handle = attach(opt, robust)
    for batch in own_batches(12):
        engine.backward(robust(sample_losses(engine, batch), batch[2]))
        engine.step()
    assert handle.iteration == 6
    with deepspeed.zero.GatheredParameters(list(model.parameters())):
        return outcome(model, robust.weights)


def under_fsdp(version):
    from torch.distributed.fsdp import FullyShardedDataParallel as Sharded

    model = (
        parallel("fsdp")
        if version == 2
        else Sharded(small_model(), device_id=torch.device("cpu"), use_orig_params=True)
    )
    robust, opt = RobustLoss(3), adamw(model)
    attach(opt, robust)
    accumulated(model, robust, opt, own_batches(12))
    with Sharded.summon_full_params(model):
        return outcome(model, robust.weights)


def under_pipeline(schedule):
    from torch.distributed import pipelining

    rank, model, robust = dist.get_rank(), small_model(), RobustLoss(3, distributed=False)
    part, data = model[2:] if rank else model[:2], batches(12)
    opt = adamw(part)
    attach(opt, robust)
    steps = getattr(pipelining, schedule)(
        pipelining.PipelineStage(part, rank, 2, torch.device("cpu")),
        2,
        loss_fn=lambda out, target: robust((out - target[:, 0]) ** 2, target[:, 1].long()),
    )
    for pair in zip(data[::2], data[1::2], strict=True):
        inputs, *targets = (torch.cat(both) for both in zip(*pair, strict=True))
        opt.zero_grad()
        steps.step(target=torch.stack(targets, 1)) if rank else steps.step(inputs)
        opt.step()
    for source, tensors in enumerate(
        [model[:2].parameters(), [*model[2:].parameters(), robust.weights]]
    ):
        for tensor in tensors:
            dist.broadcast(tensor.detach(), source)
    return outcome(model, robust.weights)


STACKS = {f"ZeRO {stage}": (under_deepspeed, stage) for stage in (0, 2, 3)}
STACKS |= {f"FSDP {version}": (under_fsdp, version) for version in (1, 2)}
STACKS |= {name: (under_pipeline, name) for name in ("ScheduleGPipe", "Schedule1F1B")}


def attached(folder):
    os.environ["DS_ACCELERATOR"] = "cpu"
    rows, means = list(torch.utils.data.DistributedSampler(range(7))), GroupMeans(2)
    means.update(rows, [row % 2 for row in rows], index=rows)
    return {name: job(option) for name, (job, option) in STACKS.items()} | {
        "means": means.compute()
    }


def resumed(folder):
    from tests.trainers import huggingface_runs as hf
    from tests.trainers import sampler_runs

    found, stops = {}, (None, 9, 12, 17)
    ddp = {"devices": 2, "strategy": "ddp", "use_distributed_sampler": False}
    found["Accelerate"] = [sampler_runs.under_accelerate(folder / "a", s, 1, True) for s in stops]
    for kind, sampling in (("padded", "weights"), ("packed", "balanced")):
        options = {"arguments": {"ddp_backend": "gloo"}, "sampling": sampling}
        trainer = hf.trainer_for(kind, folder / kind, True, **options)
        found[kind] = [hf.trained(trainer)]
        found[kind, "means"] = trainer.evaluate(), hf.means_by_hand(trainer.model, kind)
        for step in range(1, trainer.state.global_step):
            again = hf.trainer_for(kind, folder / "again", True, **options)
            found[kind].append(hf.trained(again, str(folder / kind / f"checkpoint-{step}")))
    found["Lightning"] = [
        sampler_runs.under_lightning(folder / "l", s, 1, True, **ddp)[:2] for s in stops
    ]
    return found


JOINED_HEADS = ("causal", "fused", "question answering", "speech, summed")


def head_run(head, size, folder):
    """The groups' order gives the ranks' micro-batches different numbers of groups."""
    from tests.trainers import test_heads

    ranks = {"ddp_backend": "gloo"} if torch.distributed.is_initialized() else {}
    arguments = ranks | {"gradient_accumulation_steps": (4 if ranks else 8) // size}
    arguments["output_dir"] = folder
    trainer = test_heads.trainer_for(head, groups="aaab", size=size, arguments=arguments)
    return test_heads.step_of(trainer), trainer.evaluate()["eval_b_loss"]


def heads(folder):
    return {(head, size): head_run(head, size, folder) for head in JOINED_HEADS for size in (2, 4)}


if __name__ == "__main__":
    run_job(globals())
