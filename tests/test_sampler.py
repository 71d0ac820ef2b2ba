from unittest import mock

import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

from hibsa_torch import GroupBalancedSampler, RobustLoss, sampler
from tests.helpers import assert_near, through_disk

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


def test_a_tiny_group_is_spared_unless_a_choice_or_a_saved_run_says_otherwise():
    default, chosen = (
        GroupBalancedSampler(WITH_TINY, 30, **o) for o in ({}, {"spare_tiny": False})
    )
    saved, spared, drawn = chosen.state_dict(), default.state_dict(), list(chosen)
    assert WITH_TINY[torch.tensor(drawn)].flatten().bincount().tolist() == [1000] * 3
    assert (WITH_TINY[torch.tensor(list(default))] == 2).sum() < 10
    default.load_state_dict(saved)
    assert list(default) == drawn
    with pytest.raises(ValueError, match="spared_groups=1, not 0"):
        chosen.load_state_dict(spared)
    with pytest.raises(TypeError, match="True or False, got None"):
        GroupBalancedSampler(WITH_TINY, 30, spare_tiny=None)


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize(("workers", "persistent"), [(1, False), (2, False), (2, True)])
def test_a_state_that_would_skip_what_workers_fetched_ahead_is_refused(workers, persistent):
    sampler = GroupBalancedSampler(torch.arange(32) % 2, 4)
    options = {"num_workers": workers, "persistent_workers": persistent}
    loader = torch.utils.data.DataLoader(range(32), batch_sampler=sampler, **options)
    for done, _ in enumerate(loader, 1):
        assert sampler.state_dict(done)["position"] == done
        if done < 8:
            with pytest.raises(RuntimeError, match=r"state_dict\(batches_done\)"):
                sampler.state_dict()
    assert sampler.state_dict()["position"] == 8


def test_the_ranks_share_one_joined_batch():
    shares, built_early = [], [GroupBalancedSampler(GROUPS, 3) for _ in range(2)]
    for rank in range(2):
        with (
            mock.patch.object(sampler, "world_size", return_value=2),
            mock.patch.object(sampler, "own_rank", return_value=rank),
        ):
            shares.append(list(built_early[rank]))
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


@pytest.mark.parametrize("workers", [0, 1])
def test_a_pass_after_a_peek_is_whole_and_fresh(workers):
    peeked = GroupBalancedSampler(GROUPS, 6)
    loader = DataLoader(range(52), batch_sampler=peeked, num_workers=workers)
    first = next(iter(loader))
    rest = list(loader)
    assert len(rest) == 8
    assert not rest[0].equal(first)
    peeked.set_epoch(0)
    assert_near(torch.stack(list(loader)), list(GroupBalancedSampler(GROUPS, 6)), 0)


@pytest.mark.filterwarnings("ignore:.*set_vital")
@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("stop", [3, 12, 24, 33])
@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.slow
def test_torchdata_resumes_it(workers, stop, follows):
    stateful = pytest.importorskip("torchdata.stateful_dataloader").StatefulDataLoader

    def run(state=None, used=0):
        robust = RobustLoss(8)
        drawn = GroupBalancedSampler(GROUPS, 6, batches=24, shares=robust if follows else None)
        loader = stateful(range(52), batch_sampler=drawn, num_workers=workers)
        if state:
            loader.load_state_dict(state)
        batches, saved = [], None
        robust.weights[0] = used / 48
        while used < 48:
            for batch in loader:
                batches.append(batch.tolist())
                used += 1
                robust.weights[0] = used / 48
                saved = through_disk(loader.state_dict()) if used == stop else saved
        return batches, saved

    whole, state = run()
    assert run(state, stop)[0] == whole[stop:]


def test_fixed_shares_are_met_in_every_batch_and_exactly_in_the_long_run():
    drawn = torch.tensor(
        list(GroupBalancedSampler(GROUPS, 10, batches=400, shares={0: 6, 1: 3.7, 7: 0.3}))
    )
    counts = torch.stack([(GROUPS[drawn] == group).sum(1) for group in (0, 1, 7)], 1)
    assert (counts - torch.tensor([6, 3.7, 0.3])).abs().max() < 1
    assert_near(counts.sum(0), [2400, 1480, 120], 2)
    assert drawn.flatten().bincount()[:40].unique().tolist() == [60]


def test_shares_follow_the_weights_by_name_and_starve_no_group():
    robust, names = RobustLoss(["b", "a"]), ["a"] * 10 + ["b"] * 10
    drawn = GroupBalancedSampler(names, 8, batches=100, shares=robust)
    for weights, of_b in (([0.75, 0.25], 600), ([0.0, 1.0], 10)):
        robust.weights.copy_(torch.tensor(weights))
        assert_near((torch.tensor(list(drawn)) >= 10).sum(), of_b, 1)


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        ([1, 1], "none for group 7"),
        ({0: 1, 1: 1, 7: 1, 9: 2}, "group 9 has a share of 2, but no samples"),
        ({0: 1, 1: -1, 7: 1}, "group 1 must be finite and non-negative, got -1"),
        (RobustLoss(2), "has no group 7"),
    ],
)
def test_shares_that_do_not_fit_are_refused(shares, message):
    with pytest.raises(ValueError, match=message):
        GroupBalancedSampler(GROUPS, 6, shares=shares)


NAMES = ["b", "a", "b", "b"]
COLUMNS = [
    pd.Series(NAMES, index=[9, 3, 0, 1]),
    pd.Series(NAMES, dtype="category"),
    pd.Categorical(NAMES),
    pd.DataFrame({"site": NAMES}),
    pd.Series([1, 0, 1, 1], dtype="Int64"),
    pd.DataFrame({"site": [1, 0, 1, 1]}),
]


@pytest.mark.parametrize("column", COLUMNS)
def test_pandas_columns_are_read_by_position(column):
    assert list(GroupBalancedSampler(column, 2)) == list(GroupBalancedSampler(NAMES, 2))
    assert RobustLoss(["a", "b"])(torch.tensor([1.0, 10, 2, 3]), column).item() == 6


@pytest.mark.parametrize(
    "groups",
    [
        pd.DataFrame({"site": NAMES, "sex": NAMES}),
        pd.Series(["a", None, "b", "b"], dtype="category"),
        pd.Series([0, None, 1, 1], dtype="Int64"),
        dict(enumerate(NAMES)),
        "abab",
    ],
)
def test_what_would_be_misread_is_refused(groups):
    with pytest.raises(TypeError, match="groups"):
        GroupBalancedSampler(groups, 2)
    with pytest.raises((TypeError, ValueError), match="group"):
        RobustLoss(["a", "b"])(torch.ones(4), groups)


def test_tables_that_are_labelled_with_groups_are_read_by_label():
    robust, losses = RobustLoss(["b", "a"]), torch.tensor([1.0, 10, 2, 3])
    robust.weights.copy_(torch.tensor([0.75, 0.25]))
    assert robust(losses, membership=pd.get_dummies(NAMES)).item() == 4
    assert robust(pd.Series({"a": 10.0, "b": 2.0})).item() == pytest.approx(4)
    assert robust(losses[:2], counts=pd.Series(["a"]).value_counts()).item() == pytest.approx(10)
