"""Warnings about a run, from values that the host never waits for."""
