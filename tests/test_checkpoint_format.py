"""Files written by released versions must keep loading."""

import copy
import functools
import io
import json
import pickle
import shutil

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import hibsa_torch
from hibsa_torch import RobustLoss, attach, old_pickles, problems, prox, schedules
from hibsa_torch.cli import main
from tests.format_runs import FOLDER, MNIST_FLAGS, AutoRun, Run, ScaledRun, SidesRun, bounded_run
from tests.helpers import assert_near, assert_same_run, batches, plain_loop, robust_setup
from tests.pickled_objects import next_figures


@pytest.mark.parametrize("wrapped", [False, True])
def test_version_1_resumes(wrapped):
    saved, run = torch.load(FOLDER / "optimizer-v1.pt", weights_only=True)[wrapped], Run(wrapped)
    run.x.data.copy_(saved["x"])
    run.y.data.copy_(saved["y"])
    run.opt.load_state_dict(saved["optimizer"])
    assert_near(run.go(5), saved["five steps later"])


def resumed_auto_run(version, start, name="auto", kind=AutoRun):
    saved, run = old_pickles.load(FOLDER / f"{name}-v{version}.pt"), kind()
    if start == "pickle":
        vars(run).update(saved["pickled"])
    else:
        run.x.data.copy_(saved["x"])
        run.opt.load_state_dict(saved["optimizer"])
    return saved, run


@pytest.mark.parametrize("start", ["state dict", "pickle"])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_auto_run_goes_on_from_its_weights(version, start):
    saved, run = resumed_auto_run(version, start)
    groups = saved["optimizer"]["param_groups"][1:]
    for loss, group in zip((run.robust, run.lagrangian), groups, strict=True):
        assert_near(loss.weights, group["loss_state"]["weights"], 0)
    assert_near(run.lagrangian.statistics["mean"], groups[1]["auto_state"]["mean"], 0)
    center = run.lagrangian.center.clone()
    assert_near(center, groups[1]["loss_state"]["center"], 0)
    run.go(3)
    assert_near(run.lagrangian.center, center, 0.05)
    run.go(800)
    # By hand: both constraints bind, the first group is the worst, and the rest keep their floor.
    x, weights, multipliers = [-1 / 2, 5 / 14, 1 / 4], [2 / 3, 1 / 6, 1 / 6], [25 / 14, 1 / 28]
    path = torch.stack([run.go(1) for _ in range(400)])
    assert_near(path.mean(0), x + weights + multipliers, 0.02)


@pytest.mark.parametrize("start", ["state dict", "pickle"])
def test_a_run_keeps_the_start_sizes_that_an_earlier_rule_found(start):
    saved, run = resumed_auto_run(2, start, "scaled", ScaledRun)
    run.go(200)
    sizes = saved["optimizer"]["param_groups"][1]["loss_state"]["start_size"]
    assert_near(run.robust.start_size, sizes, 0)


def test_a_fresh_attached_loss_asks_a_distributed_checkpoint_for_no_start_means():
    def keys(**options):
        robust = RobustLoss(2, **options)
        attach(torch.optim.SGD([torch.zeros(1, requires_grad=True)], 0.1), robust)
        return robust.state_dict().keys()

    assert keys(scale="start") - keys() == {"start_size", "start_batches"}


@functools.cache
def saved_sides(version):
    return old_pickles.load(FOLDER / f"sides-v{version}.pt")


@pytest.mark.parametrize("kind", SidesRun.kinds(), ids=" ".join)
def test_numbers_for_rho_and_gamma_keep_their_iterates(kind):
    assert_near(SidesRun(*kind).go(10), saved_sides(2)[kind]["five steps later"])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", SidesRun.kinds(), ids=" ".join)
def test_every_pair_of_sides_resumes_from_a_state_dict_and_from_a_pickle(kind, version):
    saved, run = saved_sides(version)[kind], SidesRun(*kind)
    for name in ("first", "second", "y"):
        getattr(run, name).data.copy_(saved["pickled"][name])
    run.steps = 5
    run.opt.load_state_dict(copy.deepcopy(saved["optimizer"]))
    if kind[0] == "attached" and version == 2:
        run.loss.load_state_dict(saved["loss"])
    assert_near(run.go(5), saved["five steps later"])
    if kind[0] != "attached":  # a copied optimizer has no hooks
        vars(run).update(pickle.loads(pickle.dumps(saved["pickled"])))
        assert_near(run.go(5), saved["five steps later"])


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
def test_each_object_that_a_release_pickled_goes_on_as_it_did_there(release):
    objects, figures = old_pickles.load(FOLDER / f"objects-{release}.pt")
    assert len(objects) >= 5
    for name, thing in objects.items():
        expected = figures[name]
        assert_near(next_figures(name, thing)[: len(expected)], expected, 1e-6)


@pytest.mark.parametrize("x_side", ["tensors", "AdamW"])
def test_a_pickle_opens_with_group_keys_that_its_release_ignored(x_side):
    kind = (x_side, "tensors", "plain")
    run = SidesRun(*kind)
    run.go(5)
    stored = pickle.dumps((run.first, run.second, run.y, run.opt.__getstate__()))
    run.first, run.second, run.y, state = pickle.loads(stored)
    state["blocks"][0]["own_options"].update(nonfinite="skip", gamma=0.5, min_prox=None)
    state["blocks"][-1]["own_options"].update(distributed=False, beta=0.5, weight_decay=0.1)
    run.opt = object.__new__(type(run.opt))
    run.opt.__setstate__(state)
    assert_near(run.go(5), saved_sides(2)[kind]["five steps later"])


def test_a_pickle_names_only_public_classes():
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.update([name] if module.startswith("hibsa_torch") else [])
            return super().find_class(module, name)

    runs = [SidesRun(*kind) for kind in SidesRun.kinds()] + [AutoRun()]
    for run in runs:
        run.go(2)
    loss, means = RobustLoss(2), hibsa_torch.GroupMeans(2)
    means.update([1.0], [0], index=[0])
    handle = attach(torch.optim.SGD([torch.zeros(1, requires_grad=True)]), loss)
    others = [handle, means, hibsa_torch.GroupBalancedSampler([0, 1], 2, shares=loss)]
    others += [kind.random(3, 2) for kind in (problems.Beamforming, problems.Jamming)]
    Noting(io.BytesIO(pickle.dumps([*map(vars, runs), *others]))).load()
    public = {name for part in (hibsa_torch, prox, schedules, problems) for name in part.__all__}
    assert {"HiBSA", "Box", "Jamming"} <= named <= public


@pytest.mark.parametrize(
    "save",
    [pickle.dump, torch.save, functools.partial(torch.save, _use_new_zipfile_serialization=False)],
)
def test_old_pickles_reads_each_kind_of_file(save, tmp_path):
    with open(tmp_path / "loss", "wb") as file:
        save(RobustLoss(["a", "b"]), file)
    assert old_pickles.load(tmp_path / "loss").names == ("a", "b")


def test_damaged_state_of_a_rule_is_refused_before_anything_changes():
    saved, run = resumed_auto_run(2, "state dict")[0]["optimizer"], AutoRun()
    del saved["param_groups"][2]["schedule"][1]["boost"]
    with pytest.raises(ValueError, match="damaged auto_state"):
        run.opt.load_state_dict(saved)
    assert not run.lagrangian.weights.any()


def load_distributed(model, opt, folder, options=None):
    names = ("model_state_dict", "optim_state_dict")
    state = dict(zip(names, get_state_dict(model, opt, options=options), strict=True))
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(model, opt, **state, options=options)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="the files are from a newer torch")
@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
def test_auto_multipliers_resume_from_a_distributed_checkpoint_of_version_1():
    model, opt, go = bounded_run()
    load_distributed(model, opt, FOLDER / "distributed-auto-v1")
    assert opt.iteration == 400
    for steps in (0, 1, 30):
        assert_near(go(steps), [1, 4], 0.1)


@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
@pytest.mark.parametrize("flatten", [False, True])
def test_auto_multipliers_keep_their_bits_through_a_distributed_checkpoint(flatten, tmp_path):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    (model, opt, go), (*fresh, resume) = bounded_run(), bounded_run()
    go(21)
    names = ("model_state_dict", "optim_state_dict")
    state = dict(zip(names, get_state_dict(model, opt, options=options), strict=True))
    dcp.save(state, checkpoint_id=tmp_path)
    load_distributed(*fresh, tmp_path, options)
    assert resume(20).equal(go(20))


def test_version_1_of_the_mnist_command_resumes(tmp_path):
    checkpoint = shutil.copy(FOLDER / "mnist-v1.pt", tmp_path)
    assert (
        main([*MNIST_FLAGS, checkpoint, "--steps", "305", "--json", str(tmp_path / "r.json")]) == 0
    )
    history = json.loads((tmp_path / "r.json").read_text())["history"]
    assert [row["step"] for row in history] == [300, 305]
    assert min(history[-1]["test_accuracy"]) > 0.7  # five steps from scratch would give about 0


def run_from_scratch(wrap):
    return robust_setup(wrap=wrap, beta=schedules.PowerLaw(1, 0.5))


@pytest.mark.parametrize(("name", "wrap"), [("plain", None), ("AdamW", torch.optim.AdamW)])
def test_objects_that_version_1_pickled_whole_resume(name, wrap):
    saved = torch.load(FOLDER / "pickled-v1.pt", pickle_module=old_pickles, weights_only=False)
    whole = plain_loop(*run_from_scratch(wrap), batches(3) * 2)
    assert_same_run(plain_loop(*saved[name], batches(3)), whole, 1e-6)
    assert saved["constrained"](torch.ones(()), torch.ones(1), torch.ones(1)) == 1


@pytest.mark.skipif(torch.__version__ < "2.13", reason="version 1 needed torch 2.13")
@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
def test_a_distributed_checkpoint_of_version_1_resumes():
    """The loader demands every key of today's state dict from the files."""
    model, _, opt = run = run_from_scratch(torch.optim.AdamW)
    load_distributed(model, opt, FOLDER / "distributed-v1")
    whole = plain_loop(*run_from_scratch(torch.optim.AdamW), batches(3) * 2)
    assert_same_run(plain_loop(*run, batches(3)), whole, 1e-6)
