"""The parts of `GroupBalancedSampler`."""
