"""Seeded inputs for the pair sums."""

import torch


def random_events(count, dimension=2, seed=0):
    """Unsorted times on [0, 10], and standard normal locations."""
    options = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    return 10 * torch.rand(count, **options), torch.randn(count, dimension, **options)


def scales(space, time):
    return torch.tensor([space, time], dtype=torch.float64).log()
