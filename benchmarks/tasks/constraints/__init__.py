"""Small forms of the problems that people train under constraints."""

from functools import partial

from . import classifiers, engineering, generative, physics, policies, pruning
from .task import Task

TASKS = {
    "vae": Task(generative.vae, "KL", 0.1, "GECO", 0.03),
    "poisson": Task(physics.poisson, "error", 0.03, "self-adaptive weights", 0.1),
    "advection": Task(physics.advection, "error", 3e-4, "self-adaptive weights", 0.001),
    "gates": Task(pruning.gates, "loss", 0.003, "restarts", 0.01),
    "gates-equal": Task(partial(pruning.gates, equal=True), "loss", 0.003, "penalty", 10.0),
    "ppo": Task(policies.ppo, "return", 0.3, "Adam on the logarithm", 0.003, maximize=True),
    "grpo": Task(policies.grpo, "reward", 0.01, "KL controller", 0.03, maximize=True),
    "sac": Task(policies.sac, "regret", 1e-4, "Adam on the logarithm", 0.01),
    "false-alarms": Task(classifiers.false_alarms, "misses", 0.1, "penalty", 300.0),
    "adult": Task(classifiers.adult, "loss", 0.01, "penalty", 30.0),
    "fashion": Task(classifiers.shirts, "loss", 0.003, "penalty", 1.0),
    "codec": Task(generative.codec, "distortion", 1e-4, "GECO", 0.003),
    "radio": Task(engineering.radio, "sum rate", 0.01, "penalty", 30.0, maximize=True),
    "dispatch": Task(engineering.dispatch, "cost", 1e-3, "augmented Lagrangian", 3e-3),
    "least-norm": Task(classifiers.least_norm, "norm", 3e-3, "penalty", 3.0),
}
# These took no part in the design of rho="auto".
SET_ASIDE = ("poisson", "gates-equal", "sac", "codec", "radio")
