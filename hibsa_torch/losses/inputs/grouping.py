"""Summing losses by group, from each of the forms in which users give them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._clock import is_traced
from ..._ranks import gathered
from ..._readout import Readout
from ..._tensors import as_array, moved, to_tensor, together
from .names import unknown

IGNORED = -100

# Counts start here and not at zero, so that they can be divided by as they are.
NO_SAMPLES, SOME_SAMPLES = 1e-20, 1e-15


class Grouping:
    """Returns the sum and the count of each group. The sums carry the losses' gradient."""

    _ids_are_bins = False

    def __init__(self, names: Sequence[str] | None, like: Tensor) -> None:
        self.size = size = len(like)
        self._ids = None if names is None else {name: id_ for id_, name in enumerate(names)}
        self.checks = Readout()
        # The last bin takes the ignored samples.
        self._no_sums = like.new_zeros(size + 1)
        self._no_counts = like.new_full((size + 1,), NO_SAMPLES)
        self._unbinned = self._no_sums[:size], self._no_counts[:size]
        self._ids_are_bins = like.is_cpu
        self._one = self._ones = like.new_ones(())
        self._device = like.device

    def by_ids(self, losses: Tensor, groups: Any, weights: Any = None) -> tuple[Tensor, Tensor]:
        ids = gathered(groups)
        if not (isinstance(ids, Tensor) and ids.dtype == torch.int64 and ids.shape == losses.shape):
            ids = self.as_tensor(ids)
            if ids.shape == (*losses.shape, self.size) and ids.numel() != losses.numel():
                if not (ids.is_floating_point() or ids.dtype == torch.bool):
                    raise ValueError(
                        f"groups of shape {tuple(ids.shape)} could be several ids for each sample "
                        "or a membership matrix; pass the latter as membership="
                    )
                return self.by_membership(losses, ids, weights)
            if ids.dtype == torch.bool and self.is_matrix(ids, losses):
                raise ValueError(
                    f"boolean groups of shape {tuple(ids.shape)} would be the ids 0 and 1 of "
                    f"{self.size}; pass a membership matrix as membership=, with one loss a sample"
                )
            if (ids.is_floating_point() or ids.is_complex()) and ids.numel():
                raise TypeError(f"group ids must be integers, got {ids.dtype}")
            ids = _spread("groups", ids.long(), losses.shape)
        losses, sizes = self._weighted(losses, weights)
        if losses.ndim != 1:
            losses, ids, sizes = losses.reshape(-1), ids.reshape(-1), sizes.reshape(-1)
        return self._added_up(ids, losses, sizes)

    def by_membership(self, losses: Tensor, matrix: Any, weights: Any) -> tuple[Tensor, Tensor]:
        matrix = self._non_negative("membership", self.in_order(matrix), losses)
        if matrix.ndim < 2 or matrix.shape[-1] != self.size:
            raise ValueError(
                f"membership must have one row for each sample and {self.size} columns, "
                f"got shape {tuple(matrix.shape)}"
            )
        rows = _spread("the rows of membership", matrix[..., 0], losses.shape, check_only=True)
        losses, sizes = self._weighted(losses, weights)
        matrix = matrix.reshape(-1, self.size)
        losses, sizes = (t.reshape(rows.numel(), -1).sum(1, keepdim=True) for t in (losses, sizes))
        # No matrix product: autocast would narrow it, and a NaN would reach every group.
        sums = (torch.where(matrix > 0, losses, 0) * matrix).sum(0)
        return sums, (sizes * matrix).sum(0) + NO_SAMPLES

    def by_means(self, means: Tensor, counts: Any, name: str = "losses") -> tuple[Tensor, Tensor]:
        sizes = self._one.expand(self.size)
        if counts is not None:
            sizes = self._non_negative("counts", self.in_order(counts, 0), means).detach()
        for label, tensor in ((name, means), ("counts", sizes)):
            if tensor.shape not in ((self.size,), (self.size, 1)):
                raise ValueError(
                    f"without groups, {label} must have shape ({self.size},), "
                    f"got {tuple(tensor.shape)}"
                )
        means, sizes = means.reshape(-1), sizes.reshape(-1)
        if counts is None:
            return means, sizes
        return torch.where(sizes > 0, means, 0) * sizes, sizes + NO_SAMPLES

    def by_name(self, means: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
        """Return the means as a vector, and counts that mark the missing names as absent."""
        ids = self.as_tensor(list(means))
        given = joined("losses", list(means.values()))
        if not means or given.shape != ids.shape:
            raise ValueError("a dict of losses needs one scalar for each group that it names")
        ids, zeros = moved(ids, given.device), given.new_zeros(self.size)
        return zeros.index_add(0, ids, given), zeros.index_fill(0, ids, 1)

    def by_scores(self, scores: Any) -> tuple[Tensor, Tensor]:
        """Take one score for each group, or a pair of per-sample scores and their groups."""
        is_pair = isinstance(scores, tuple) and len(scores) == 2 and hasattr(scores[0], "__len__")
        if is_pair and getattr(scores[0], "ndim", None) != 0:
            values = self._like_weights(to_tensor(scores[0]))
            return self.by_ids(values, scores[1], values.isfinite())
        values = self._like_weights(joined("scores", self.in_order(scores, math.nan)))
        if values.shape != (self.size,):
            raise ValueError(
                f"scores must have shape ({self.size},), got {tuple(values.shape)}; "
                "pass per-sample scores as the pair (scores, groups)"
            )
        return self.by_means(values, values.isfinite())

    def is_matrix(self, ids: Tensor, losses: Tensor | None = None) -> bool:
        """Whether these are a membership matrix, and could not be ids for these losses."""
        if ids.ndim < 2 or ids.shape[-1] != self.size:
            return False
        tells_two_apart = self.size <= 2 and losses is not None and ids.numel() == losses.numel()
        return ids.is_floating_point() or (ids.dtype == torch.bool and not tells_two_apart)

    def stand_in(self, ids: Tensor, weights: Any) -> Tensor:
        """Return zeros in place of losses that are not known yet."""
        shape = ids.shape[:-1] if self.is_matrix(ids) else ids.shape
        if weights is not None:
            shape = max(shape, to_tensor(weights).shape, key=torch.Size.numel)
        return self._one.new_zeros(shape)

    def as_tensor(self, groups: Any) -> Tensor:
        """Return ids, names or a membership matrix as a tensor."""
        if isinstance(groups, Tensor):
            return gathered(groups)
        if hasattr(groups, "__array__"):
            is_table = len(getattr(groups, "columns", ())) > 1
            array = as_array(self.in_order(groups) if is_table else groups)
            if array.dtype.kind in "biuf":
                return torch.as_tensor(array.astype("int64") if array.dtype.kind == "u" else array)
            groups = array.tolist()
        if isinstance(groups, str) or not isinstance(groups, Sequence):
            raise TypeError(f"groups must be a tensor, array or list, got {groups!r}")
        return torch.as_tensor([self._id_of(item) for item in groups])

    def in_order(self, values: Any, absent: float | None = None) -> Any:
        """Sort a pandas column, or a table's columns, that is labelled with our groups."""
        if not hasattr(values, "reindex"):
            return values
        axis = "columns" if values.ndim == 2 and values.shape[1] > 1 else "index"
        labels, ids = set(getattr(values, axis)), list(range(self.size))
        order = list(self._ids) if self._ids and labels & self._ids.keys() else ids
        if labels == set(order) or (absent is not None and labels < set(order)):
            return values.reindex(**{axis: order}, fill_value=absent)
        if order is not ids:
            raise ValueError(f"the labels {sorted(map(str, labels))} are not the groups {order}")
        return values

    def _id_of(self, item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [self._id_of(inner) for inner in item]
        if type(item).__name__ == "NAType" or (isinstance(item, float) and math.isnan(item)):
            raise ValueError(f"a group is missing ({item}); {IGNORED} marks a sample to ignore")
        if not isinstance(item, str):
            return IGNORED if item is None else item.tolist() if hasattr(item, "tolist") else item
        if self._ids is None or item not in self._ids:
            raise unknown("group", item, self._ids)
        return self._ids[item]

    def _weighted(self, losses: Tensor, weights: Any) -> tuple[Tensor, Tensor]:
        if weights is None:
            if torch.compiler.is_compiling():
                return losses, self._one.expand(losses.shape)
            if self._ones.shape != losses.shape:
                self._ones = self._one.expand(losses.shape)
            return losses, self._ones
        sizes = self._non_negative("sample_weights", weights, losses).detach()
        sizes = _spread("sample_weights", sizes, losses.shape)
        return torch.where(sizes > 0, losses, 0) * sizes, sizes

    def _added_up(self, ids: Tensor, losses: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        # A CPU raises at once for an id that is no group's, so the bins can wait for the first.
        if self._ids_are_bins and not is_traced():
            try:
                sums, counts = self._unbinned
                return sums.index_add(0, ids, losses), counts.index_add(0, ids, sizes)
            except (IndexError, RuntimeError):
                self._ids_are_bins = False
        ids = ids if ids.is_cpu else moved(ids, self._device)
        message = (
            f"group id {{}} is out of range for num_groups={self.size}; "
            f"ids start at 0, and {IGNORED} marks a sample to ignore"
        )
        self.checks.refuse(ids, self._is_wrong_id, message)
        bins = moved(ids.clamp(-1, self.size).remainder(self.size + 1), self._device)
        sums = self._no_sums.index_add(0, bins, losses)
        counts = self._no_counts.index_add(0, bins, sizes)
        return sums.narrow(0, 0, self.size), counts.narrow(0, 0, self.size)

    def _is_wrong_id(self, ids: Tensor) -> Tensor:
        return ((ids < 0) | (ids >= self.size)) & (ids != IGNORED)

    def _non_negative(self, name: str, given: Any, like: Tensor) -> Tensor:
        """Return the values like `like`, with zero for any that will be refused later."""
        values, message = to_tensor(given), f"{name} must be non-negative and finite, got {{}}"
        if values.dtype == torch.bool:
            return moved(values, like.device, like.dtype)
        values = values if values.is_cpu else moved(values, like.device)
        self.checks.refuse(values, _is_no_amount, message)
        values = moved(values, like.device, like.dtype)
        return values if values.is_cpu else values.clamp(min=0).nan_to_num(0, 0)

    def _like_weights(self, values: Tensor) -> Tensor:
        return moved(values.detach(), self._device, self._one.dtype)


def joined(name: str, values: Any) -> Tensor:
    """Return a tensor, array, number or list of them as one tensor, keeping their gradients."""
    if isinstance(values, Tensor):
        return gathered(values)
    if isinstance(values, str) or not isinstance(values, Sequence):
        values = [values]
    values = [gathered(value) for value in values]
    like = next((value for value in values if isinstance(value, Tensor)), None)
    try:
        parts = [to_tensor(value) for value in values]
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be tensors or numbers, got {values!r}") from None
    target = torch.empty(0) if like is None else like
    pairs = zip(parts, values, strict=True)
    flat = [(part if part is value else part.to(target.dtype)).reshape(-1) for part, value in pairs]
    return torch.cat(together(flat)) if flat else target


def _spread(name: str, values: Tensor, shape: torch.Size, check_only: bool = False) -> Tensor:
    """Give each loss the value of its sample, which may have a whole sequence of losses."""
    own, wanted = _without_last_ones(values.shape), _without_last_ones(shape)
    if own == wanted[: len(own)] and (own or shape[:1].numel() == 1):
        padded = values.reshape(*own, *[1] * (len(shape) - len(own)))
        return values if check_only else padded.expand(shape)
    if not wanted:
        cause = "pass one loss for each sample, as reduction='none' gives"
    elif own and own == wanted[-len(own) :]:
        cause = "the samples must lie along the first dimension, so transpose the losses"
    elif values.numel() == shape.numel():
        cause = "they have as many entries, so give them the same shape"
    else:
        cause = f"{name} need one entry for each loss, or for each of the {shape[0]} samples"
    raise ValueError(f"losses have shape {tuple(shape)} and {name} {tuple(values.shape)}; {cause}")


def _without_last_ones(shape: torch.Size) -> tuple[int, ...]:
    sizes = tuple(shape)
    while sizes and sizes[-1] == 1:
        sizes = sizes[:-1]
    return sizes


def _is_no_amount(values: Tensor) -> Tensor:
    return ~((values >= 0) & (values < math.inf))
