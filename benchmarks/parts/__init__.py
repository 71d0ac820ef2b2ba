"""The sections of speed.py and solvers.py."""
