"""The models' constants and the data that every contender is given, in NumPy alone."""

import math
from typing import NamedTuple

import numpy as np

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2

# Stochastic volatility: x_t ~ N(PERSISTENCE·x_{t−1}, STEP_SCALE²), y_t ~ N(0, exp x_t).
INITIAL_SCALE, PERSISTENCE, STEP_SCALE = 0.75, 0.97, 0.17

# Training: x_0 ~ N(0, I), x_t ~ N(DECAY·x_{t−1}, DRIFT_SCALE²·I), y_t ~ N(x_t, I). From (x_{t−1},
# y_t), a tanh network gives the proposal's shift and log-scale, relative to the transition's.
DIMENSIONS, HIDDEN_UNITS, DECAY, DRIFT_SCALE = 10, 64, 0.9, 0.5

# Pima: logistic regression. The reference is from importance sampling.
PIMA_COVARIATES = ["pregnancies", "glucose", "bmi", "pedigree"]
PRIOR_SCALE, PIMA_LOG_EVIDENCE, PIMA_UNCERTAINTY = 10.0, -257.23, 0.005

# (B, N, T), in full and as a toy.
SIZES = {
    "large": ((1, 100_000, 100), (1, 1000, 10)),
    "batched": ((64, 1000, 100), (4, 100, 10)),
    "long": ((1, 100, 2000), (1, 20, 200)),
    "training": ((16, 64, 100), (4, 16, 10)),
}
PIMA_PARTICLES = (1000, 200)


class Work(NamedTuple):
    kind: str
    title: str
    num_particles: int
    y: np.ndarray
    weights: dict | None = None
    covariates: np.ndarray | None = None

    @property
    def particle_steps(self):
        return self.num_particles * math.prod(self.y.shape[:2])


def build(key, quick, pima_path):
    if key == "pima":
        return pima(pima_path, PIMA_PARTICLES[quick])
    batch, num_particles, steps = SIZES[key][quick]
    size = f"B={batch}, N={num_particles:,}, T={steps:,}"
    rng = np.random.default_rng(0)
    if key == "training":
        x = autoregression(rng, (steps, batch, DIMENSIONS), 1.0, DECAY, DRIFT_SCALE)
        y = rng.normal(x).astype(np.float32)
        return Work("training", f"MLP proposal, {size}", num_particles, y, network_weights(rng))
    x = autoregression(rng, (steps, batch), INITIAL_SCALE, PERSISTENCE, STEP_SCALE)
    y = rng.normal(0.0, np.exp(x / 2)).astype(np.float32)
    return Work("filtering", f"stochastic volatility, {size}", num_particles, y)


def autoregression(rng, shape, initial_scale, coefficient, step_scale):
    """Paths ``(B, T, ...)``, for a ``shape`` of ``(T, B, ...)``."""
    path = [rng.normal(0.0, initial_scale, shape[1:])]
    while len(path) < shape[0]:
        path.append(rng.normal(coefficient * path[-1], step_scale))
    return np.stack(path, 1)


def network_weights(rng):
    weights = {
        "hidden": rng.normal(0.0, 0.2, (HIDDEN_UNITS, 2 * DIMENSIONS)),
        "hidden_bias": rng.normal(0.0, 0.1, HIDDEN_UNITS),
        "output": rng.normal(0.0, 0.02, (2 * DIMENSIONS, HIDDEN_UNITS)),
        "output_bias": rng.normal(0.0, 0.02, 2 * DIMENSIONS),
    }
    return {name: value.astype(np.float32) for name, value in weights.items()}


def pima(path, num_particles):
    table = np.genfromtxt(path, delimiter=",", names=True)
    columns = [np.ones(len(table)), *(table[name] for name in PIMA_COVARIATES)]
    covariates, y = np.stack(columns, 1).astype(np.float32), table["diabetes"].astype(np.float32)
    title = f"logistic regression, N={num_particles:,}"
    return Work("evidence", title, num_particles, y, covariates=covariates)


def summarise(work, output):
    """The numbers of one run that are compared between contenders."""
    if work.kind == "evidence":
        return {"log-evidence": float(output)}
    log_evidence, rest = output
    answers = {"log-evidence": np.mean(log_evidence, dtype=float)}
    if work.kind == "filtering":
        answers["the average filtered mean"] = np.mean(rest, dtype=float)
        answers["the average squared filtered mean"] = np.mean(rest**2, dtype=float)
        return answers
    for name, gradient in rest.items():
        answers[f"the gradient's norm in {name}"] = float(np.linalg.norm(gradient))
        answers[f"the gradient along {name}"] = float(np.vdot(gradient, work.weights[name]))
    return answers
