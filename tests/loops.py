"""True plants to close a loop around, one for each thing that a result can hold."""

import os
import shutil
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pytest

from ddrci import Data, Polytope, Problem, Result, largest_set, plant
from ddrci._design.search import quick_set

KINDS = ["plain", "vertex law", "offset", "rates", "joint", "unlimited", "models", "parameters", "memory", "delay"]

CART = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
SERVO = np.array([[1, 0.0906], [0, 0.8187]]), np.array([[0.0375], [0.7251]])


def needs(program):
    """The name of a program, without which the test is skipped, or fails in the full tests."""
    if shutil.which(program) is None:
        if os.environ.get("DDRCI_FULL_TESTS") == "1":
            pytest.fail(f"the full tests need {program}")
        pytest.skip(f"there is no {program}")
    return program


@dataclass
class Loop:
    """x⁺ = (1 + p) (A x + B u) + c + E d + w and y = C x + noise, with p, d, w and the noise within ± their size."""

    A: np.ndarray
    B: np.ndarray
    w: np.ndarray
    c: np.ndarray | float = 0
    p: float = 0
    E: np.ndarray | float = 0
    measured: int | None = None
    noise: float = 0
    start: np.ndarray | float = 0
    start_input: np.ndarray | float = 0
    result: Result = field(init=False)

    def step(self, x, u, draws):
        """`draws` are p, d, the noise and w, each from -1 to 1."""
        return (1 + self.p * draws[0]) * (self.A @ x + self.B @ u) + self.c + self.E * draws[1] + self.w * draws[3:]

    def measure(self, x, draws):
        return x[: self.measured] + self.noise * draws[2]

    def delayed(self):
        """The same plant, with each input waiting for a step."""
        n, m = self.B.shape
        A, B = np.vstack([np.c_[self.A, self.B], np.zeros((m, n + m))]), np.eye(n + m)[:, n:]
        return Loop(A, B, np.r_[self.w, np.zeros(m)], measured=self.measured or n, noise=self.noise)

    def log(self, feedback, T, seed=0, **keywords):
        rng, x = np.random.default_rng(seed), self.start + np.zeros(len(self.A))
        draws, y, u = rng.uniform(-1, 1, (T + 1, 3 + len(x))), [], []
        for draw in draws:
            y.append(self.measure(x, draw))
            u.append(self.start_input + feedback @ (x - self.start) + rng.uniform(-1, 1, self.B.shape[1]))
            x = self.step(x, u[-1], draw)
        signals = {"parameters": self.p * draws[:, 0], "exogenous": draws[:, 1]} if np.any(self.E) else {}
        return Data(y, u, **signals, **keywords)

    def wishes(self, steps, seed=0):
        """Reckless inputs, held for a while and now and then absurd, and draws that are all at their bounds."""
        rng, m = np.random.default_rng(seed), self.B.shape[1]
        wanted = rng.normal(size=(steps, m)) * 10.0 ** rng.choice([-0.5, 0, 0.5, 0.5, 12], (steps, 1))
        wanted = np.repeat(wanted, rng.choice([1, 3, 25], steps), axis=0)[:steps]
        draws = rng.choice([-1.0, 1.0], (steps, 3 + len(self.A)))
        if self.noise:  # The bound of a result with memory is an estimate, for noise like that of the log
            draws *= rng.uniform(size=draws.shape)
        return self.start_input + wanted, draws

    def run(self, choose, steps, seed=0):
        """The measurements and inputs under `choose(y, wanted, draws)`."""
        x, y, u = self.start + np.zeros(len(self.A)), [], []
        for wanted, draw in zip(*self.wishes(steps, seed), strict=True):
            y.append(self.measure(x, draw))
            u.append(choose(y[-1], wanted, draw))
            x = self.step(x, u[-1], draw)
        return np.array(y), np.array(u)

    def check_limits(self, y, u):
        """Every stated limit holds, with no tolerance."""
        stated = self.result.problem.statement
        assert stated.state_limits.contains(y, tolerance=0).all() and stated.input_limits.contains(u, tolerance=0).all()
        if stated.joint_limits is not None:
            assert stated.joint_limits.contains(np.c_[y, u], tolerance=0).all()
        if stated.rate_limits is not None:
            changes = np.diff(np.vstack([self.start_input + 0 * u[0], u]), axis=0)
            assert (stated.rate_limits[:, 0] <= changes).all() and (changes <= stated.rate_limits[:, 1]).all()


def _problem(kind):
    w, gain = np.array([0.01, 0.02]), np.array([[-0.4, -1.0]])
    if kind == "plain":
        masses = plant("two_masses")
        return Loop(masses.A, masses.B, masses.disturbance), masses.problem()
    if kind == "vertex law":
        chain = plant("triple_integrator")
        return Loop(chain.A, chain.B, chain.disturbance), chain.problem()
    if kind == "offset":
        rest, held = np.array([300.0, 0]), np.array([-40.0])
        true = Loop(*CART, w, c=-CART[1] @ held, start=rest, start_input=held)
        limits = Polytope.box([298.5, -1], [302, 1.3])
        return true, Problem(true.log(gain, 60), limits, [[-41, -39.3]], w, offset=True)
    if kind == "rates":
        A, B = np.array([[0.9]]), np.array([[0.05, -0.02]])
        true = Loop(A, B, np.array([0.05]), c=2.0, start=20.0)
        inputs = Polytope([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]], [4, 4, 4, 4, 3])
        rates = Polytope.box([-0.7, -1], [0.5, np.inf])
        return true, Problem.from_model(
            A, B, [[19, 21]], inputs, true.w, c=[2], rate_limits=rates, operating_point=(20, [0, 0])
        )
    if kind == "joint":
        true, joint = Loop(*CART, w), Polytope([[0, 1, 1], [0, -1, -1], [1, 1, 0]], [1.1, 0.9, 2.2])
        return true, Problem(true.log(gain, 60), [2, 1], [1], w, joint_limits=joint, rate_limits=[0.8])
    if kind == "unlimited":
        true = Loop(*CART, w)
        return true, Problem(true.log(gain, 60), [2, None], [[-1, None]], w)
    if kind == "models":
        pairs = [(size * CART[0], size * CART[1]) for size in (0.9, 1.1)]
        return Loop(*CART, w, p=0.1), Problem.from_models(pairs, [2, 1], [1], w)
    if kind == "parameters":
        true = Loop(*CART, w, p=0.1, E=np.array([0, 0.1]))
        return true, Problem(true.log(gain, 200), [2, 1], [1], w, parameter_limits=[0.1], exogenous_limits=[1])
    if kind == "delay":
        true = Loop(*CART, w)
        return true.delayed(), Problem(true.log(gain, 60), [2, 1], [1], w, rate_limits=[1.2], delay=1)
    true = Loop(*SERVO, np.array([0, 0.01]), measured=1, noise=0.003)
    return true, Problem(true.log(np.array([[-0.5, 0]]), 1500, sample_time=0.1), [1], [1], "auto", memory=1, margin=1.4)


@cache
def loop(kind):
    true, problem = _problem(kind)
    true.result = largest_set(problem, tolerance=0.05) if kind == "vertex law" else quick_set(problem)
    return true


def spoiled(y, k):
    """The reading `y` of step `k`, with every kind of fault in turn: alone, in pairs and in long runs."""
    length, fault = (1, 2, 6)[k // 80 % 3], k // 20 % 4
    return y if not 10 <= k % 20 < 10 + length else [y * np.nan, y + 393, y + 0.3, y - 0.2 * (-1) ** k][fault]


def worst_level(result, x, u, models=None):
    """The level of the worst next state, by the certificate's exact LPs."""
    problem, region = result.problem, result.set
    reach = (models or problem.models).worst(np.atleast_2d(np.hstack([x, u])), region.A)
    return (1 + (reach + problem.disturbance.support(region.A) - region.b) / region.geometry.depths).max(axis=1)
