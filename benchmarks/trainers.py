"""Time and peak memory of a distilgpt2 step under RobustSFTTrainer, beside TRL's SFTTrainer."""

import argparse
import inspect
import tempfile
from collections.abc import Callable, Sequence
from pydoc_data.topics import topics
from typing import Any

import datasets
import transformers
import trl
from common import harness

from hibsa_torch.stacks.trl import RobustSFTTrainer

MODEL = "distilbert/distilgpt2"
TEXTS = {"prose": " ".join(" ".join(topics.values()).split()), "code": inspect.getsource(argparse)}


def stepper(kind: Any, args: argparse.Namespace, folder: str, **options: Any) -> Callable[[], None]:
    """Return a function that takes the trainer's step on one batch with both kinds of text."""
    rows = [{"text": t[i : i + 900], "kind": k} for i in (0, 900) for k, t in TEXTS.items()]
    settings: dict[str, Any] = {"use_cpu": args.device == "cpu", "bf16": False, "report_to": []}
    settings |= {"save_strategy": "no", "disable_tqdm": True, "gradient_checkpointing": False}
    settings |= {"max_length": 8 if args.quick else 128, "per_device_train_batch_size": len(rows)}
    config, data = trl.SFTConfig(folder, max_steps=1, **settings), datasets.Dataset.from_list(rows)
    model = transformers.AutoModelForCausalLM.from_pretrained(MODEL)
    trainer = kind(model, config, train_dataset=data, **options)
    trainer.train()  # which builds the optimizer
    loader = trainer.get_train_dataloader()

    def step() -> None:
        (batch,), count = trainer.get_batch_samples(iter(loader), 1, config.device)
        trainer.training_step(trainer.model_wrapped, batch, count)
        trainer.optimizer.step()
        model.zero_grad()

    return step


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--device", default="cpu", choices=("cpu", "cuda"))
    args = harness.start(flags, argv)
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "stock": stepper(trl.SFTTrainer, args, folder),
            "ours": stepper(RobustSFTTrainer, args, folder, group_column="kind"),
        }
        seconds = harness.interleaved(jobs, 1 if args.quick else 10)
        peaks = {name: harness.peak_bytes(job, args.device) for name, job in jobs.items()}
    times, memory = harness.ratio(seconds["ours"], seconds["stock"]), peaks["ours"] / peaks["stock"]
    header = ("time: lower quartile", "median", "upper quartile", "peak memory")
    harness.print_table(header, [[*times, memory]])
    harness.save(args, "trainers", {"seconds": seconds, "peak bytes": peaks})


if __name__ == "__main__":
    main()
