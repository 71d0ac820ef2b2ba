"""The process around a run: its device, its ranks and its signals."""

import contextlib
import os
import signal
import textwrap
import threading
import time
from collections.abc import Iterator

import torch
import torch.distributed as dist


def pick_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, device=device).item()
    except Exception as error:  # each missing backend raises its own kind
        reason = textwrap.shorten(str(error).partition("\n")[0], 120)
        raise ValueError(f"--device {name} is not available: {reason}") from error
    return device


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The network is too small to gain from threads, and under load they stall each other."""
    before = torch.get_num_threads()
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def ranks(device: torch.device) -> Iterator[int]:
    """Join torchrun's process group if there is one, and yield this process's rank."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield 0
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    store, rank, size = next(dist.rendezvous("env://"))
    # torchrun keeps one store across restarts, and the dead ranks' addresses are still in it.
    attempt = dist.PrefixStore(f"attempt{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, store=attempt, rank=rank, world_size=size)
    try:
        yield rank
    finally:
        dist.destroy_process_group()
        # A gloo thread needs the GIL to free a finished collective's tensors, and aborts the
        # process if it is still waiting when Python shuts down. torch has no call that waits.
        time.sleep(0.05)


@contextlib.contextmanager
def stop_request() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a flag, so that a run stops between two steps.

    Ranks could see the flag at different steps, so under torchrun the signals stay as they are.
    """
    requested = threading.Event()
    alone = not dist.is_available() or not dist.is_initialized()
    catch = alone and threading.current_thread() is threading.main_thread()
    signals = (signal.SIGINT, signal.SIGTERM) if catch else ()
    before = {number: signal.signal(number, lambda *_: requested.set()) for number in signals}
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
