"""The waveform workload: m·uₜₜ − Δu = a point source, and half the squares of the traces."""

import numpy as np
from dolfinx import fem
from job import Job

SHOT = (0.31, 0.83)
RECEIVERS = np.stack([np.linspace(0.02, 0.98, 100), np.full(100, 0.97)], axis=1)


def times(job: Job) -> np.ndarray:
    """A wave crosses half a cell in a step."""
    return np.arange(job.steps + 1) / (2 * job.n)


def wavelet(t: np.ndarray) -> np.ndarray:
    """Ricker's, with a frequency of 10."""
    square = (10 * np.pi * (t - 0.15)) ** 2
    return (1 - 2 * square) * np.exp(-square)


def model(V: fem.FunctionSpace) -> fem.Function:
    """The squared slowness m."""
    m = fem.Function(V)
    m.interpolate(lambda x: 1 + 0.3 * np.exp(-30 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)))
    return m


def direction(V: fem.FunctionSpace) -> fem.Function:
    change = fem.Function(V)
    change.interpolate(lambda x: np.sin(3 * x[0] + 2 * x[1]))
    return change
