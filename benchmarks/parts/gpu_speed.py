"""The timed parts of gpu_report.py. Each yields the rows of its table."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from common import harness
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from hibsa_torch import HiBSA, RobustLoss, prox, worst_perturbation
from hibsa_torch.mnist import reference_network
from hibsa_torch.problems import PowerControl

from .gpu_checks import Rows

Job = Callable[[], Any]
GROUPS = 4


def compared(jobs: dict[str, Job], rounds: int, repeats: int = 1) -> dict[str, Any]:
    """Time two jobs in turns, and give the second's time over the first's."""
    seconds = harness.interleaved(jobs, rounds, repeats)
    base, ours = seconds.values()
    low, middle, high = harness.ratio(ours, base)
    times = {f"{name}, ms": 1e3 * statistics.median(each) for name, each in seconds.items()}
    return times | {"ratio": middle, "quartiles": f"{low:.3f} to {high:.3f}"}


def launches(job: Job, device: str, calls: int) -> float:
    """Count kernels on CUDA, and elsewhere the profiler's outermost tensor ops."""
    with torch.profiler.profile() as profile:
        for _ in range(calls):
            job()
        if "cuda" in device:
            torch.cuda.synchronize()
    events = profile.events()
    if "cuda" in device:
        return (
            sum(e.device_type.name == "CUDA" and not e.is_user_annotation for e in events) / calls
        )
    ops = [event for event in events if event.name.startswith("aten::")]
    return sum(not (e.cpu_parent and e.cpu_parent.name.startswith("aten::")) for e in ops) / calls


def captured(step: Job) -> Job:
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(3):
            step()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph, stream=stream):
        step()
    return lambda _keeps_its_tensors=step: graph.replay()  # type: ignore[misc]


def whole_steps(
    model: nn.Module, losses_of: Callable[[], Tensor], adam: bool, device: str, quick: bool
) -> Rows:
    """Both sides train the one model, so they share its compiled code."""
    groups = torch.arange(len(losses_of()), device=device) % GROUPS
    compile_ = partial(torch.compile, backend="aot_eager" if quick else "inductor")
    on_cuda, compiled_losses = "cuda" in device, compile_(losses_of)

    def job(mode: str, ours: bool) -> Job:
        optimizer: Any = (
            torch.optim.AdamW(model.parameters(), 1e-5, fused=True, capturable=mode == "CUDA graph")
            if adam
            else torch.optim.SGD(model.parameters(), 1e-3)
        )
        reduce: Callable[[Tensor], Tensor] = torch.mean
        if ours:
            robust = RobustLoss(GROUPS, floor=0.5).to(device)
            optimizer = HiBSA(optimizer, robust, rho="auto", capturable=mode == "CUDA graph")
            reduce = partial(robust, groups=groups)
            reduce = compile_(reduce) if mode == "compiled" else reduce
        forward = compiled_losses if mode == "compiled" else losses_of

        def step() -> None:
            optimizer.zero_grad()
            with torch.autocast(groups.device.type, torch.bfloat16, on_cuda, cache_enabled=False):
                loss = reduce(forward())
            loss.backward()
            optimizer.step()

        return captured(step) if mode == "CUDA graph" else step

    plain = "fused AdamW" if adam else "SGD"
    rounds, repeats = (2, 1) if quick else (15, 5 if adam else 50)
    for mode in ("eager", *["CUDA graph"] * on_cuda, "compiled"):
        jobs = {plain: job(mode, False), "HiBSA": job(mode, True)}
        row = {"mode": mode} | compared(jobs, rounds, repeats)
        yield row | {f"{name}, launches": launches(j, device, 2) for name, j in jobs.items()}
    if not on_cuda:
        yield {"skipped": "the CUDA graph, and bfloat16"}


def classifier_steps(
    model: nn.Module, inputs: Tensor, adam: bool, device: str, quick: bool
) -> Rows:
    model, inputs = model.to(device), inputs.to(device)
    labels = torch.arange(len(inputs), device=device) % 10
    return whole_steps(
        model, lambda: cross_entropy(model(inputs), labels, reduction="none"), adam, device, quick
    )


def reference(device: str, quick: bool) -> Rows:
    return classifier_steps(reference_network(), torch.rand(128, 784), False, device, quick)


def resnet(device: str, quick: bool) -> Rows:
    from torchvision.models.resnet import Bottleneck, ResNet

    model = ResNet(Bottleneck, [1, 1, 1, 1] if quick else [3, 4, 6, 3], 10)
    shape = (4, 3, 32, 32) if quick else (128 if "cuda" in device else 4, 3, 224, 224)
    return classifier_steps(model, torch.rand(shape), True, device, quick)


def gpt(device: str, quick: bool) -> Rows:
    """Six layers of GPT-2's width, with its vocabulary."""
    words, width, layers, length = (64, 24, 1, 8) if quick else (50304, 768, 6, 512)
    layer = nn.TransformerEncoderLayer(width, 12, 4 * width, 0.0, "gelu", batch_first=True)
    parts = {
        "words": nn.Embedding(words, width),
        "places": nn.Embedding(length, width),
        "body": nn.TransformerEncoder(layer, layers, enable_nested_tensor=False),
        "head": nn.Linear(width, words, bias=False),
    }
    model = nn.ModuleDict(parts).to(device)
    tokens = torch.randint(words, (32 if "cuda" in device else 4, length + 1), device=device)
    mask = nn.Transformer.generate_square_subsequent_mask(length, tokens.device)

    def losses_of() -> Tensor:
        hidden = model["words"](tokens[:, :-1]) + model["places"].weight
        logits = model["head"](model["body"](hidden, mask, is_causal=True)).flatten(0, 1)
        return cross_entropy(logits, tokens[:, 1:].flatten(), reduction="none").view(-1, length)

    return whole_steps(model, losses_of, True, device, quick)


def attack(device: str, quick: bool) -> Rows:
    torch.manual_seed(0)
    layers = (nn.Conv2d(3, 32, 3, 2), nn.ReLU(), nn.Conv2d(32, 64, 3, 2), nn.ReLU(), nn.Flatten())
    model = nn.Sequential(*layers, nn.Linear(64 * 49, 10)).to(device)
    images = torch.rand(8 if quick else 512, 3, 32, 32, device=device)
    labels, radius, passes = torch.arange(len(images), device=device) % 10, 8 / 255, 10

    def losses_of(delta: Tensor) -> Tensor:
        return cross_entropy(model(images + delta), labels, reduction="none")

    def pgd() -> Tensor:
        delta = torch.zeros_like(images)
        for _ in range(passes):
            (gradient,) = torch.autograd.grad(losses_of(delta.requires_grad_()).sum(), delta)
            delta = (delta.detach() + radius / 4 * gradient.sign()).clamp(-radius, radius)
            delta = (images + delta).clamp(0, 1) - images
        return delta

    within = prox.Box(-radius, radius)
    jobs: dict[str, Job] = {
        "PGD": pgd,
        "ours": lambda: worst_perturbation(losses_of, images, within, passes, bounds=(0, 1)),
    }
    clean = losses_of(torch.zeros_like(images)).mean()
    rises = {f"{n}, loss added": (losses_of(j()).mean() - clean).item() for n, j in jobs.items()}
    by_pgd, by_us = rises.values()
    yield compared(jobs, 2 if quick else 15) | rises | {"ok": by_us > 0.9 * by_pgd}


def solvers(device: str, quick: bool) -> Rows:
    from .small_qps import drawn, ours
    from .speed_wireless import BUDGET, NOISE, layouts

    count = 8 if quick else 2000
    gains, qps = torch.from_numpy(layouts(count, 10)), drawn(count, 10, 20)
    problems = {
        "power control, 10 links": lambda at: PowerControl(gains.to(at), NOISE, BUDGET).solve(),
        "QPs, 10 variables and 20 rows": lambda at: ours([part.to(at) for part in qps]),
    }
    for name, solve in problems.items():
        here, there = solve("cpu").value, solve(device).value.cpu()
        error = ((here - there).abs() / here.abs().clamp(min=1)).max().item()
        jobs: dict[str, Job] = {"CPU": partial(solve, "cpu"), "device": partial(solve, device)}
        row = {f"{count} instances": name} | compared(jobs, 1 if quick else 2)
        yield row | {"largest difference": error, "ok": error < 1e-5}


PARTS = {
    "attack": attack,
    "solvers": solvers,
    "reference network": reference,
    "ResNet-50": resnet,
    "small GPT": gpt,
}
