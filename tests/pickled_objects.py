"""The small public objects that tests/checkpoints keeps as whole pickles of each release.

With a release on the path, `python tests/pickled_objects.py FILE` writes them, and what they give.
"""

import pickle
import sys

import torch

import hibsa_torch
from hibsa_torch import problems, prox


def trained(x, robust, opt):
    for _ in range(5):
        opt.zero_grad()
        robust(x**2 * torch.tensor([1.0, 2.0])).backward()
        opt.step()
    return robust.weights.tolist()


def built():
    x, robust = torch.ones(2, requires_grad=True), hibsa_torch.RobustLoss(2)
    objects = {"run": (x, robust, hibsa_torch.HiBSA([x], robust, lr=0.01, rho=0.1))}
    trained(*objects["run"])
    objects["prox"] = prox.L1(0.5, within=prox.Box(-1, [1, 2]))
    for name in ("PowerControl", "Beamforming", "Jamming"):
        objects[name] = getattr(problems, name).random(3, 2)
    if hasattr(hibsa_torch, "GroupBalancedSampler"):
        objects["sampler"] = hibsa_torch.GroupBalancedSampler([0] * 9 + [1] * 3, 4, seed=3)
        list(objects["sampler"])
    if hasattr(hibsa_torch, "GroupMeans"):
        objects["means"] = hibsa_torch.GroupMeans(["a", "b"])
        objects["means"].update([1.5, 2.5, 4.0], [0, 0, 1], index=[0, 1, 2])
    return objects


def next_figures(name, thing):
    if name == "run":
        counts = [thing[1].report()["0/count"]] if hasattr(thing[1], "report") else []
        return trained(*thing) + counts
    if name == "means":
        thing.update([6.5], [1], index=[2])
        return list(thing.compute().values())
    if name == "prox":
        return thing(torch.tensor([0.7, 3.0]), 1.0).tolist()
    return list(thing) if name == "sampler" else [thing.solve().value.item()]


if __name__ == "__main__":
    figures = {name: next_figures(name, thing) for name, thing in built().items()}
    with open(sys.argv[1], "xb") as file:
        pickle.dump((built(), figures), file)
