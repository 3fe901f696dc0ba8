"""The models' constants and the data that every contender is given, in NumPy alone."""

import importlib
import math
import sys
from pathlib import Path
from typing import ClassVar, NamedTuple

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

DISCOUNT = 0.97  # The α of Dhaka's gradient, which is that of MOP-α.

LEVELS = 6  # Of the multilevel filter on an Ornstein–Uhlenbeck process.


class Radar:
    """Nearly constant velocity in the plane, seen by range and bearing."""

    start, start_covariance = np.array([100.0, 100.0, 1.0, -0.5]), np.diag([4.0, 4.0, 0.1, 0.1])
    motion = np.eye(4) + np.eye(4, k=2)
    covariance = 0.01 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    noise = np.array([1.0, 0.01])

    @classmethod
    def simulate(cls, rng, steps):
        x = rng.multivariate_normal(cls.start, cls.start_covariance)
        for _ in range(steps):
            yield rng.normal([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])], cls.noise)
            x = rng.multivariate_normal(cls.motion @ x, cls.covariance)


class Epidemic:
    """Binomial infections and recoveries, and negative binomial reports of the new cases."""

    population, first_cases, contact, recovery = 10_000.0, 20.0, 0.4, 0.2
    reporting, background, dispersion = 0.5, 0.5, 10.0

    @classmethod
    def simulate(cls, rng, steps):
        new = infected = int(cls.first_cases)
        susceptible = int(cls.population) - new
        for _ in range(steps):
            mean = cls.reporting * new + cls.background
            yield rng.poisson(rng.gamma(cls.dispersion, mean / cls.dispersion))
            new = rng.binomial(susceptible, -np.expm1(-cls.contact * infected / cls.population))
            susceptible, infected = (
                susceptible - new,
                infected + new - rng.binomial(infected, cls.recovery),
            )


class Regimes:
    """A chain of three regimes scales an autoregression, which is the log-rate of counts."""

    switches, scales = 0.91 * np.eye(3) + 0.03, np.array([0.05, 0.2, 0.5])
    decay, log_rate = 0.9, 1.5

    @classmethod
    def simulate(cls, rng, steps):
        regime, x = rng.integers(3), rng.normal(0, 0.5)
        for _ in range(steps):
            yield rng.poisson(np.exp(cls.log_rate + x))
            regime = rng.choice(3, p=cls.switches[regime])
            x = rng.normal(cls.decay * x, cls.scales[regime])


class Nile:
    """A local level. The priors are normal on the logs of its two variances."""

    start, start_scale, prior_scale = 1000.0, 500.0, 1.5
    prior: ClassVar = {"level": math.log(1000.0), "noise": math.log(10_000.0)}
    first: ClassVar = {"level": 7.2, "noise": 9.6}
    chains, draws = 16, 60


MODELS = {"radar": Radar, "epidemic": Epidemic, "regimes": Regimes}

# (B, N, T), in full and as a toy.
SIZES = {
    "large": ((1, 100_000, 100), (1, 1000, 10)),
    "batched": ((64, 1000, 100), (4, 100, 10)),
    "long": ((1, 100, 2000), (1, 20, 200)),
    "radar": ((1, 10_000, 100), (1, 500, 10)),
    "epidemic": ((1, 5000, 60), (1, 500, 10)),
    "regimes": ((1, 5000, 200), (1, 500, 10)),
    "dhaka": ((1, 5000, 600), (1, 100, 600)),
    "online": ((1, 1000, 1000), (1, 100, 20)),
    "pmmh": ((1, 100, 100), (1, 100, 10)),
    "multilevel": ((1, 40_000, 50), (1, 1000, 5)),
    "training": ((16, 64, 100), (4, 16, 10)),
    "neural": ((16, 32, 100), (4, 16, 10)),
    "score": ((1, 500, 500), (1, 100, 20)),
    "dhaka_gradient": ((1, 1000, 600), (1, 100, 600)),
}
GRADIENTS = ("neural", "score", "dhaka_gradient")
PIMA_PARTICLES = (1000, 200)


class Work(NamedTuple):
    kind: str
    title: str
    num_particles: int
    y: np.ndarray
    weights: dict | None = None
    covariates: np.ndarray | None = None
    times: np.ndarray | None = None
    model: str | None = None

    @property
    def particle_steps(self):
        return self.num_particles * math.prod(self.y.shape[:2])


def example(name):
    """A module of the examples."""
    sys.path.append(str(Path(__file__).parents[2] / "examples"))
    return importlib.import_module(name)


def build(key, quick, pima_path, dhaka_paths=None):
    if key == "pima":
        return pima(pima_path, PIMA_PARTICLES[quick])
    batch, num_particles, steps = SIZES[key][quick]
    size = f"B={batch}, N={num_particles:,}, T={steps:,}"
    rng = np.random.default_rng(0)
    if key in MODELS:
        y = np.array([list(MODELS[key].simulate(rng, steps))], np.float32)
        return Work("models", f"resampling below N/2, {size}", num_particles, y, model=key)
    if key.startswith("dhaka"):
        deaths, table = (np.loadtxt(path, delimiter=",", skiprows=1) for path in dhaka_paths)
        title = f"cholera, 20 substeps a month, {size}"
        return Work(key, title, num_particles, deaths[None, :, 1], None, table, deaths[:, 0])
    if key == "pmmh":
        y = np.array([example("quickstart").NILE[:steps]], np.float32)
        return Work(key, f"the Nile, {Nile.chains} chains, {size}", num_particles, y)
    if key == "multilevel":
        y, times = rng.normal(0.0, 0.5, (1, steps)).astype(np.float32), np.arange(1, steps + 1) / 2
        return Work(key, f"OU, {LEVELS} levels, {size}", num_particles, y, times=times)
    if key == "training":
        x = autoregression(rng, (steps, batch, DIMENSIONS), 1.0, DECAY, DRIFT_SCALE)
        y = rng.normal(x).astype(np.float32)
        return Work("training", f"MLP proposal, {size}", num_particles, y, network_weights(rng))
    if key == "neural":
        x = autoregression(rng, (steps, batch, 3), 1.0, DECAY, DRIFT_SCALE)
        title = f"a training step of proposals.Neural in 3 dimensions, {size}"
        return Work(key, title, num_particles, rng.normal(x).astype(np.float32))
    x = autoregression(rng, (steps, batch), INITIAL_SCALE, PERSISTENCE, STEP_SCALE)
    y = rng.normal(0.0, np.exp(x / 2)).astype(np.float32)
    kind = key if key in ("online", "score") else "filtering"
    return Work(kind, f"stochastic volatility, {size}", num_particles, y)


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
    if work.kind in ("evidence", "dhaka", "online", "pmmh"):
        return {"log-evidence": float(output)}
    log_evidence, rest = output
    answers = {"log-evidence": np.mean(log_evidence, dtype=float)}
    if work.kind in GRADIENTS:
        return answers | {f"slope {k}": float(slope) for k, slope in enumerate(np.ravel(rest))}
    if work.kind != "training":
        answers["the average filtered mean"] = np.mean(rest, dtype=float)
        answers["the average squared filtered mean"] = np.mean(rest**2, dtype=float)
        return answers
    for name, gradient in rest.items():
        answers[f"the gradient's norm in {name}"] = float(np.linalg.norm(gradient))
        answers[f"the gradient along {name}"] = float(np.vdot(gradient, work.weights[name]))
    return answers
