"""The paper's network."""

from torch import nn


def reference_network() -> nn.Sequential:
    """Return the 784-50-50-10 sigmoid network. It gives logits; the softmax is in the loss."""
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(784, 50),
        nn.Sigmoid(),
        nn.Linear(50, 50),
        nn.Sigmoid(),
        nn.Linear(50, 10),
    )
