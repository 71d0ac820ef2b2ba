"""The paper's robust-learning experiment: its network, its two domains and their data."""

from .data import Dataset, Split, load_mnist
from .domains import domain_accuracies, domain_of, two_domains
from .network import reference_network

__all__ = [
    "Dataset",
    "Split",
    "domain_accuracies",
    "domain_of",
    "load_mnist",
    "reference_network",
    "two_domains",
]
