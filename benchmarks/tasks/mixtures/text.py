"""A byte-level GPT on eight kinds of text.

They come from Python, and from Debian's fortunes, fortunes-de, fortunes-es, fortunes-ru,
manpages-dev, wamerican and base-files.
"""

import argparse
import gzip
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import torch
from baselines.group_weights import GroupDRO
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from hibsa_torch import GroupBalancedSampler, HiBSA, RobustLoss

WIDTH, LENGTH, BATCH, STEPS, LR, FLOOR = 32, 32, 32, 400, 1e-2, 0.5
ROWS, HELD_OUT, DOMAINS = 6000, 400, 8
_FORTUNES, _SHARE = Path("/usr/share/games/fortunes"), Path("/usr/share")


class GPT(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.tokens, self.head = nn.Embedding(256, WIDTH), nn.Linear(WIDTH, 256)
        self.places = nn.Parameter(torch.zeros(LENGTH, WIDTH))
        self.block = nn.TransformerEncoderLayer(WIDTH, 2, 4 * WIDTH, 0.0, batch_first=True)
        self.mask = nn.Transformer.generate_square_subsequent_mask(LENGTH)

    def forward(self, rows: Tensor) -> Tensor:
        """Return the loss of each token."""
        hidden = self.block(self.tokens(rows[:, :-1]) + self.places, self.mask, is_causal=True)
        logits = self.head(hidden).flatten(0, 1)
        return cross_entropy(logits, rows[:, 1:].flatten(), reduction="none").view(-1, LENGTH)


@cache
def splits(quick: bool) -> dict[str, Tensor]:
    """Return rows of bytes, of shape (domains, rows, length + 1). A quick run has code alone."""
    code = sorted(Path(argparse.__file__).parent.glob("*.py"))
    sources: list[Iterable[Path]] = [code[start::DOMAINS] for start in range(DOMAINS)]
    if not quick:
        fortunes = [
            _FORTUNES.glob("*.u8"),
            *((_FORTUNES / n).glob("*.u8") for n in ("de", "es", "ru")),
        ]
        manuals, licences = _SHARE.glob("man/man2/*.gz"), _SHARE.glob("common-licenses/*")
        sources = [*fortunes, code, manuals, licences, [_SHARE / "dict/american-english"]]
    rows = torch.stack([_rows(sorted(paths)) for paths in sources])
    parts = rows.split([ROWS, HELD_OUT, HELD_OUT], 1)
    return dict(zip(("train", "validation", "test"), parts, strict=True))


def _rows(paths: list[Path]) -> Tensor:
    read = (gzip.decompress(p.read_bytes()) if p.suffix == ".gz" else p.read_bytes() for p in paths)
    text, wanted = b"".join(read), ROWS + 2 * HELD_OUT
    if len(text) < wanted * (LENGTH + 1):
        raise FileNotFoundError(f"too little text in {paths[:1]}. {__doc__}")
    rows = torch.frombuffer(bytearray(text), dtype=torch.uint8).unfold(0, LENGTH + 1, LENGTH + 1)
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    return rows[order[:wanted]].long()


@torch.no_grad()
def domain_losses(model: nn.Module, rows: Tensor) -> Tensor:
    return torch.stack([model(domain).mean() for domain in rows])


def _means(values: Tensor, domains: Tensor) -> Tensor:
    sums = values.new_zeros(DOMAINS).index_add(0, domains, values.mean(1))
    return sums / domains.bincount(minlength=DOMAINS).clamp(min=1)


def train(
    data: Tensor,
    steps: int,
    seed: int,
    shares: list[float] | RobustLoss,
    loss_of: Callable[[Tensor, Tensor, Tensor], Tensor] = lambda losses, *_: losses.mean(),
    learns: bool = False,
) -> nn.Module:
    """`loss_of` takes the tokens' losses, the rows' domains and the rows."""
    torch.manual_seed(seed)
    model, rows = GPT(), data.flatten(0, 1)
    domains = torch.arange(DOMAINS).repeat_interleave(ROWS)
    opt: torch.optim.Optimizer = torch.optim.AdamW(model.parameters(), LR, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: min(1, 2 - 2 * step / steps))
    opt = HiBSA(opt, shares, rho="auto") if learns else opt
    for batch in GroupBalancedSampler(domains, BATCH, batches=steps, shares=shares, seed=seed):
        opt.zero_grad()
        loss_of(model(rows[batch]), domains[batch], rows[batch]).backward()
        opt.step()
        schedule.step()
    return model


def balanced(data: Tensor, steps: int, seed: int) -> nn.Module:
    return train(data, steps, seed, [1.0] * DOMAINS)


def specialist(data: Tensor, steps: int, domain: int) -> nn.Module:
    return train(data, steps, 0, [float(other == domain) for other in range(DOMAINS)])


def ours(data: Tensor, steps: int, reference: Tensor | None, _: float, seed: int) -> nn.Module:
    robust = RobustLoss(DOMAINS, floor=FLOOR, reference=reference)
    return train(data, steps, seed, robust, lambda losses, ids, _: robust(losses, ids), True)


def group_dro(
    data: Tensor, steps: int, reference: Tensor | None, rate: float, seed: int
) -> nn.Module:
    """With our floor and our sampler, which reads the weights from a loss that is not trained."""
    weigh, shares = GroupDRO(DOMAINS, rate, FLOOR / DOMAINS), RobustLoss(DOMAINS)

    def loss_of(losses: Tensor, domains: Tensor, _: Tensor) -> Tensor:
        loss = weigh(_means(losses, domains) - (0 if reference is None else reference))
        shares.weights.copy_(weigh.weights)
        return loss

    return train(data, steps, seed, shares, loss_of)


def doremi(data: Tensor, steps: int, seed: int, reference: nn.Module, rate: float) -> nn.Module:
    """Xie et al., 2023: a proxy's mean weights on the clipped excess loss, then a new model."""
    weigh, total = GroupDRO(DOMAINS, rate, 1e-3 / DOMAINS), torch.zeros(DOMAINS)

    def loss_of(losses: Tensor, domains: Tensor, rows: Tensor) -> Tensor:
        with torch.no_grad():
            excess = _means((losses - reference(rows)).relu(), domains)
        total.add_(weigh.weights)
        return weigh(_means(losses, domains), excess)

    train(data, steps, seed, [1.0] * DOMAINS, loss_of)
    return train(data, steps, seed, total.tolist())
