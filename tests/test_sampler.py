from unittest import mock

import pytest
import torch
from torch.utils.data import DataLoader

from hibsa_torch import GroupBalancedSampler, sampler

GROUPS = torch.tensor([0] * 40 + [1] * 5 + [7] * 3 + [-100] * 4)


def test_every_batch_is_balanced_and_no_sample_repeats_early():
    drawn = torch.stack(list(DataLoader(range(52), batch_sampler=GroupBalancedSampler(GROUPS, 6))))
    assert GROUPS[drawn].sort(1).values.tolist() == [[0, 0, 1, 1, 7, 7]] * 8
    times = drawn.flatten().bincount(minlength=52)
    assert (times[:40].max(), set(times[40:45].tolist())) == (1, {3, 4})


def test_with_more_groups_than_places_they_take_turns():
    drawn = list(GroupBalancedSampler([f"g{i}" for i in range(10)], 4, batches=5))
    assert torch.tensor(drawn).flatten().bincount().tolist() == [2] * 10


WITH_TINY = torch.tensor([0] * 2900 + [1] * 96 + [2] * 4)


def test_a_spared_group_is_drawn_once_an_epoch_and_the_others_share_the_rest():
    drawn = torch.tensor(list(GroupBalancedSampler(WITH_TINY, 30, spare_tiny=True))).flatten()
    assert drawn.bincount(minlength=3000)[-4:].tolist() == [1] * 4
    assert WITH_TINY[drawn].bincount().tolist() == [1498, 1498, 4]


def test_a_spared_group_in_large_data_is_not_lost_from_sight():
    rare = GroupBalancedSampler([0] * 20_000 + [1], 8, spare_tiny=True)
    assert sum(20_000 in batch for batch in rare) == pytest.approx(len(rare) / 25, abs=3)


def test_a_one_sample_epoch_may_fall_to_a_spared_group():
    single = GroupBalancedSampler([0] * 200 + [1], 1, batches=1, spare_tiny=True)
    assert [200] in [batch for _ in range(1500) for batch in single]


def test_epochs_shorter_than_the_data_still_draw_a_spared_group():
    short = GroupBalancedSampler(WITH_TINY, 30, batches=10, spare_tiny=True)
    drawn = torch.tensor([batch for _ in range(200) for batch in short])
    assert (WITH_TINY[drawn] == 2).sum() == pytest.approx(80, abs=20)


def test_a_tiny_group_takes_its_turns_with_a_warning_unless_that_was_chosen():
    with pytest.warns(UserWarning, match="group 2 has only 4 samples.*spare_tiny=True"):
        drawn = list(GroupBalancedSampler(WITH_TINY, 30))
    assert WITH_TINY[torch.tensor(drawn)].flatten().bincount().tolist() == [1000] * 3
    chosen = GroupBalancedSampler(WITH_TINY, 30, spare_tiny=False)
    with pytest.raises(ValueError, match="spared_groups=0, not 1"):
        GroupBalancedSampler(WITH_TINY, 30, spare_tiny=True).load_state_dict(chosen.state_dict())
    assert list(chosen) == drawn


def test_the_ranks_share_one_joined_batch():
    shares = []
    for rank in range(2):
        with (
            mock.patch.object(sampler, "world_size", return_value=2),
            mock.patch.object(sampler, "own_rank", return_value=rank),
        ):
            shares.append(list(GroupBalancedSampler(GROUPS, 3)))
    joined = [sorted(a + b) for a, b in zip(*shares, strict=True)]
    assert joined == [sorted(batch) for batch in GroupBalancedSampler(GROUPS, 6)]


@pytest.mark.parametrize("workers", [0, 1])
def test_it_resumes_within_an_epoch(workers):
    whole, first, second = (GroupBalancedSampler(GROUPS, 6) for _ in range(3))
    expected = [*whole, *whole]
    assert expected[:8] != expected[8:]
    batches = iter(DataLoader(range(52), batch_sampler=first, num_workers=workers))
    used = [next(batches).tolist() for _ in range(3)]
    second.load_state_dict(first.state_dict(batches_done=3 if workers else None))
    for epoch in range(2):
        second.set_epoch(epoch)
        used += second
    assert used == expected


def test_refusals():
    with pytest.raises(ValueError, match="seed=1, not 0"):
        GroupBalancedSampler(GROUPS, 6).load_state_dict(
            GroupBalancedSampler(GROUPS, 6, seed=1).state_dict()
        )
    with pytest.raises(TypeError, match="got 0.5"):
        GroupBalancedSampler([0.5], 1)
    with pytest.raises(ValueError, match="no sample"):
        GroupBalancedSampler([-100], 1)
