"""`hibsa mnist`: its flags and its main loop."""

import argparse
import json
import os
import sys
from dataclasses import fields
from pathlib import Path

import torch

from .._checks import count
from . import files, launch, report
from .data import load_mnist
from .domains import two_domains
from .progress import Progress
from .training import Settings, Training

INTERRUPTED = 130
# The run is measured this often, and a short one this many times.
RECORD_EVERY, SHORT_RUN, SHORT_RECORDS = 500, 4000, 10

_SETTINGS_HELP = {
    "seed": "seed of the initial network and the batches",
    "steps": "training steps",
    "batch_size": "images in a step, half from each domain",
    "lr": "first step length of the network",
    "rho": "step length of the domain weights, or auto",
    "shift": "move each batch at random by up to this many pixels",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group().add_argument
    text = "folder, zip, .npz or .csv (default: download)"
    source("--data", type=_path, metavar="PATH", help=text)
    source("--sample", action="store_true", help="use the small sample that ships in the package")
    add("--dataset", metavar="NAME", help="which one to take, if --data holds several")
    add("--device", default="cpu", help="torch device (default: cpu)")
    for field in fields(Settings):
        text = f"{_SETTINGS_HELP[field.name]} (default: {field.default})"
        flag = "--" + field.name.replace("_", "-")
        add(flag, type=_rho if field.name == "rho" else type(field.default), help=text)
    add("--json", type=_path, metavar="FILE", help="write the results here")
    add("--plot", type=_path, metavar="FILE", help="draw accuracy, weights and gap here")
    add("--checkpoint", type=_path, metavar="FILE", help="save the run here as it goes")
    text = "steps between saves (default: %(default)s)"
    add("--checkpoint-every", type=int, default=500, metavar="N", help=text)
    add("--resume", action="store_true", help="go on from --checkpoint, if that file exists")
    add("--quiet", action="store_true", help="show no progress")


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))  # the shell leaves the ~ of --json=~/file as it is


def _rho(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or auto, got {text!r}") from None


def run(args: argparse.Namespace) -> int:
    given = {field.name: getattr(args, field.name) for field in fields(Settings)}
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    _check_files(args)
    device = launch.pick_device(args.device)
    with launch.one_thread(), launch.ranks(device) as rank:
        data = two_domains(load_mnist(args.data, sample=args.sample, name=args.dataset))
        resuming = args.resume and args.checkpoint.exists()
        if (args.batch_size or 0) > len(data.train) and not resuming:
            raise ValueError(
                f"--batch-size {args.batch_size} exceeds the {len(data.train)} training images"
            )
        training = Training(data, settings, device)
        if resuming:
            try:
                training.load_state_dict(files.load_checkpoint(args.checkpoint))
            except (ValueError, LookupError, TypeError, RuntimeError) as error:
                raise ValueError(f"cannot resume from {args.checkpoint}: {error}") from error
        training.check_ranks_agree()
        if args.resume and rank == 0:
            verified = f"Verified {args.checkpoint}. " * resuming
            start = f"Starting at step {training.steps_done} of {settings.steps}"
            print(verified + start, file=sys.stderr)
        if not _train(training, args, data.name, rank):
            remedy = f"; go on with --checkpoint {args.checkpoint} --resume"
            saved = remedy if args.checkpoint else ""
            print(f"Stopped at step {training.steps_done}{saved}", file=sys.stderr)
            return INTERRUPTED
    if rank == 0:
        summary = report.summarize(training, data)
        print(report.as_text(summary), flush=True)
        if args.json:
            with files.replacing(args.json) as file:
                file.write(json.dumps(summary, indent=2).encode() + b"\n")
        if args.plot:
            report.plot(summary, args.plot)
    return 0


def _check_files(args: argparse.Namespace) -> None:
    count("--checkpoint-every", args.checkpoint_every)
    if args.resume and not args.checkpoint:
        raise ValueError("--resume needs --checkpoint FILE")
    if args.checkpoint and args.checkpoint.is_file() and not args.resume:
        raise ValueError(f"{args.checkpoint} exists: add --resume, or remove it to start afresh")
    if args.plot:
        report.check_plot_format(args.plot)
    outputs = {"--json": args.json, "--plot": args.plot, "--checkpoint": args.checkpoint}
    paths = {flag: path for flag, path in outputs.items() if path}
    named = paths | ({"--data": args.data} if args.data else {})
    if len({os.path.realpath(path) for path in named.values()}) < len(named):
        raise ValueError(f"{', '.join(named)} must name different files")
    if args.checkpoint and args.checkpoint.exists() and not args.checkpoint.is_file():
        raise ValueError(f"--checkpoint {args.checkpoint} is a folder or a device, not a file")
    for path in paths.values():
        path.parent.mkdir(parents=True, exist_ok=True)
    # Resuming refuses a foreign checkpoint before anything is written.
    kinds = {"--json": report.is_summary, "--plot": report.is_plot, "--checkpoint": Path.is_file}
    for flag, path in paths.items():
        files.check_output(flag, path, kinds[flag])


def _train(training: Training, args: argparse.Namespace, label: str, rank: int) -> bool:
    """Train to the end and return True, or return False if asked to stop."""
    total = training.settings.steps
    every = RECORD_EVERY if total >= SHORT_RUN else max(total // SHORT_RECORDS, 1)
    progress = Progress(label, training.steps_done, total, args.quiet or rank > 0)
    with progress.bar, launch.stop_request() as stop:
        if training.steps_done == 0:
            progress.show(training.record())
        while training.steps_done < total:
            training.step()
            progress.bar.update()
            done, stopping = training.steps_done, stop.is_set()
            if done % every == 0 or done == total:
                progress.show(training.record())
            due = stopping or done == total or done % args.checkpoint_every == 0
            if args.checkpoint and due and rank == 0:
                with files.replacing(args.checkpoint) as file:
                    torch.save(training.state_dict(), file)
            if stopping and done < total:
                return False
    if not training.history or training.history[-1]["step"] != total:
        training.record()  # resumed at the last step, with fewer --steps than before
    return True
