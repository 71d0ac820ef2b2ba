"""The training run behind `hibsa mnist`, in one process or on every rank of torchrun."""

import math
import zlib
from dataclasses import asdict, dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from .._checks import count, non_negative
from .._ranks import world_size
from ..losses import RobustLoss
from ..optimizer import HiBSA
from .data import Dataset, Split
from .domains import BalancedSampler, domain_accuracies, domain_of
from .network import reference_network

FORMAT_VERSION = 1
WEIGHT_DECAY = 1e-4
# Beyond these a number overflows in float32 or an index, or a batch needs many gigabytes.
LARGEST = {"steps": 2**53, "batch_size": 2**19, "lr": 1e30, "rho": 1e30, "shift": 2**31}


@dataclass(frozen=True)
class Settings:
    """The defaults were chosen on training images that the two domains leave unused."""

    seed: int = 0
    steps: int = 4000
    batch_size: int = 128
    lr: float = 0.5
    rho: Any = 0.01
    shift: int = 1

    def __post_init__(self) -> None:
        if count("--seed", self.seed, least=0) >= 2**63:
            raise ValueError(f"--seed must be below 2**63, got {self.seed}")
        count("--steps", self.steps)
        count("--shift", self.shift, least=0)
        if count("--batch-size", self.batch_size, least=2) % 2:
            raise ValueError(
                f"--batch-size must be even, half for each domain; got {self.batch_size}"
            )
        non_negative("--lr", self.lr)
        if self.rho != "auto":
            non_negative("--rho", self.rho)
        for name, most in LARGEST.items():
            if getattr(self, name) != "auto" and getattr(self, name) > most:
                flag = "--" + name.replace("_", "-")
                raise ValueError(f"{flag} must be at most {most}, got {getattr(self, name)}")


class Training:
    """Momentum SGD with cosine decay as the min side, and the two domains' weights as the max."""

    def __init__(self, data: Dataset, settings: Settings, device: torch.device) -> None:
        self.settings = settings
        self.train, self.test = data.train.to(device), data.test.to(device)
        self.history: list[dict[str, Any]] = []
        self._data_id = zlib.crc32(
            data.train.images.numpy().data, zlib.crc32(data.train.labels.byte().numpy().data)
        )
        self._is_sample = data.is_sample
        self._sampler = BalancedSampler(
            domain_of(data.train.labels), settings.batch_size // 2, settings.seed
        )
        torch.manual_seed(settings.seed)
        self.model = reference_network().to(device)
        self._parallel: nn.Module = self.model
        self._share = slice(None)
        if world_size(True) > 1:
            self._parallel = nn.parallel.DistributedDataParallel(self.model)
            self._share = slice(dist.get_rank(), None, dist.get_world_size())
        self.robust = RobustLoss(2).to(device)
        momentum_sgd = torch.optim.SGD(
            self.model.parameters(), lr=settings.lr, momentum=0.9, weight_decay=WEIGHT_DECAY
        )
        self.optimizer = HiBSA(momentum_sgd, self.robust, rho=settings.rho, nonfinite="raise")

    @property
    def steps_done(self) -> int:
        return self.optimizer.iteration

    def check_ranks_agree(self) -> None:
        """Catch a download or a checkpoint that only some of the machines could reach."""
        if world_size(True) > 1:
            starts: list[Any] = [None] * world_size(True)
            dist.all_gather_object(starts, (self.steps_done, self._data_id))
            if len(set(starts)) > 1:
                raise ValueError(f"the ranks differ in their first step or data checksum: {starts}")

    def step(self) -> None:
        decay = (1 + math.cos(math.pi * self.steps_done / self.settings.steps)) / 2
        self.optimizer.param_groups[0]["lr"] = self.settings.lr * decay
        # Every rank draws the same batch and takes its share, so the result ignores their number.
        batch = self.train[self._sampler.draw()[self._share]]
        reach = self.settings.shift
        offset = torch.randint(-reach, reach + 1, (2,), generator=self._sampler.generator).tolist()
        self.optimizer.zero_grad()
        self._loss(Split(batch.images.roll(offset, (1, 2)), batch.labels)).backward()
        self.optimizer.step()

    def record(self) -> dict[str, Any]:
        """Measure the run and add the figures to its history."""
        gap = self.optimizer.stationarity_gap(self._full_objective)
        self.history.append(
            {
                "step": self.steps_done,
                "stationarity_gap": gap.item(),
                "weights": self.robust.weights.tolist(),
                "test_accuracy": domain_accuracies(self.model, self.test),
            }
        )
        return self.history[-1]

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "settings": asdict(self.settings),
            "data_id": self._data_id,
            "is_sample": self._is_sample,
            "model": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "sampler": self._sampler.generator.get_state(),
            "history": self.history,
        }

    def load_state_dict(self, state: Any) -> None:
        if not isinstance(state, dict) or not self.state_dict().keys() <= state.keys():
            raise ValueError("it is not a checkpoint of `hibsa mnist`")
        if state["format_version"] != FORMAT_VERSION:
            raise ValueError(
                f"it has format version {state['format_version']}; upgrade hibsa-torch"
            )
        if state["data_id"] != self._data_id:
            raise ValueError(
                f"it was trained on {'the sample' if state['is_sample'] else 'other data'}"
            )
        for name, value in asdict(self.settings).items():
            if name != "steps" and state["settings"][name] != value:
                flag = "--" + name.replace("_", "-")
                raise ValueError(
                    f"it was trained with {flag} {state['settings'][name]}, not {value}"
                )
        done = state["optimizer"]["param_groups"][0]["iteration"]
        if done > self.settings.steps:
            raise ValueError(f"it has {done} steps, more than --steps {self.settings.steps}")
        self.optimizer.load_state_dict(state["optimizer"])
        self.model.load_state_dict(state["model"])
        self._sampler.generator.set_state(state["sampler"])
        self.history = state["history"]

    def _loss(self, batch: Split) -> Tensor:
        losses = cross_entropy(self._parallel(batch.inputs()), batch.labels, reduction="none")
        return self.robust(losses, domain_of(batch.labels))

    def _full_objective(self) -> Tensor:
        """Return the robust loss on the unshifted images, with weight decay as a penalty."""
        squares = sum(param.square().sum() for param in self.model.parameters())
        return self._loss(self.train[self._share]) + WEIGHT_DECAY / 2 * squares
