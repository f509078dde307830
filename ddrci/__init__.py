"""Data-driven robust control invariant sets: certified polytopes and gains from one noisy log of a linear plant.

Give a log, limits on the states and inputs, and a bound on the disturbance. You get a set of states, and a law that
keeps the state in it for every linear model that fits the log:

    import ddrci
    data = ddrci.plant("double_integrator").experiment()
    problem = ddrci.Problem(data, state_limits=[2, 2], input_limits=[2], disturbance=[0.1, 0.1])
    result = ddrci.solve(problem)

State a problem    Data, read_log, inspect_log, design_experiment, Problem, Polytope
Find a set         solve, solve_log, largest_set, gain_for, set_for, smallest_set, controllable_set
Check and use it   certify, Result, SafetyFilter
The paper          algorithm1, algorithm2, model_based, explore

The method is from Mejari and Gupta, "Direct Data-Driven Computation of Polytopic Robust Control Invariant Sets and
State-Feedback Controllers", CDC 2023. The manual is the folder nbs/ of the source; start at 01_introduction.ipynb.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .certificate import Certificate, Counterexample, certify
from .data import Data
from .errors import Error, Inconsistent, Infeasible, InvalidInput, NotInformative, SolverFailure
from .laws import VertexLaw
from .models import ModelSet, feasible_models
from .plants import Plant, paper_example, plant
from .polytope import Polytope
from .problem import Problem
from .result import Result
from .templates import paper_template, random_template, regular_template, template_set
from .vectorization import left_factor_map, middle_factor_map, unvec, vec

if TYPE_CHECKING:
    from .controller import Controller as Controller
    from .exact.controllable import controllable_set as controllable_set
    from .exact.gain import gain_for as gain_for
    from .exact.largest import largest_set as largest_set
    from .exact.safety import SafetyFilter as SafetyFilter
    from .exact.set_for import set_for as set_for
    from .exact.smallest import smallest_set as smallest_set
    from .exact.solve import solve as solve
    from .io.auto import solve_log as solve_log
    from .io.experiment import Experiment as Experiment
    from .io.experiment import design_experiment as design_experiment
    from .io.inspection import Inspection as Inspection
    from .io.inspection import inspect_log as inspect_log
    from .io.logs import read_log as read_log
    from .lmi.algorithm1 import algorithm1 as algorithm1
    from .lmi.algorithm2 import algorithm2 as algorithm2
    from .lmi.coordinates import vertex_constraints as vertex_constraints
    from .lmi.coordinates import volume_objective as volume_objective
    from .lmi.dilated import dilated_lmis as dilated_lmis
    from .lmi.dilated import tangent as tangent
    from .lmi.dilated import tangent_lmi as tangent_lmi
    from .lmi.invariance import centered_lmi as centered_lmi
    from .lmi.invariance import constant_term as constant_term
    from .lmi.invariance import invariance_lmi as invariance_lmi
    from .lmi.invariance import step_map as step_map
    from .lmi.invariance import symmetric_blocks as symmetric_blocks
    from .lmi.model_based import model_based as model_based
    from .lmi.uncertainty import data_slabs as data_slabs
    from .nominal import Nominal as Nominal
    from .replay import Replay as Replay
    from .view.explorer import Explorer as Explorer
    from .view.explorer import explore as explore
    from .view.plots import plot_counterexample as plot_counterexample
    from .view.plots import plot_data as plot_data
    from .view.plots import plot_inputs as plot_inputs
    from .view.plots import plot_polytope as plot_polytope
    from .view.plots import plot_result as plot_result
    from .view.studies import plot_models as plot_models
    from .view.studies import plot_volume_against_rows as plot_volume_against_rows
    from .view.studies import plot_volume_against_T as plot_volume_against_T

__version__ = "0.1.0"

# Loaded on first use, so that `import ddrci` needs neither cvxpy, pandas, matplotlib nor ipywidgets.
_LAZY = {
    "algorithm1": "lmi.algorithm1",
    "algorithm2": "lmi.algorithm2",
    "model_based": "lmi.model_based",
    "vertex_constraints": "lmi.coordinates",
    "data_slabs": "lmi.uncertainty",
    "invariance_lmi": "lmi.invariance",
    "dilated_lmis": "lmi.dilated",
    "volume_objective": "lmi.coordinates",
    "centered_lmi": "lmi.invariance",
    "constant_term": "lmi.invariance",
    "step_map": "lmi.invariance",
    "symmetric_blocks": "lmi.invariance",
    "tangent": "lmi.dilated",
    "tangent_lmi": "lmi.dilated",
    "solve": "exact.solve",
    "gain_for": "exact.gain",
    "largest_set": "exact.largest",
    "SafetyFilter": "exact.safety",
    "set_for": "exact.set_for",
    "smallest_set": "exact.smallest",
    "Controller": "controller",
    "Replay": "replay",
    "Nominal": "nominal",
    "read_log": "io.logs",
    "inspect_log": "io.inspection",
    "Inspection": "io.inspection",
    "solve_log": "io.auto",
    "design_experiment": "io.experiment",
    "Experiment": "io.experiment",
    "controllable_set": "exact.controllable",
    "explore": "view.explorer",
    "Explorer": "view.explorer",
    "plot_result": "view.plots",
    "plot_inputs": "view.plots",
    "plot_data": "view.plots",
    "plot_polytope": "view.plots",
    "plot_counterexample": "view.plots",
    "plot_models": "view.studies",
    "plot_volume_against_T": "view.studies",
    "plot_volume_against_rows": "view.studies",
}

__all__ = [
    "Certificate",
    "Counterexample",
    "Data",
    "Error",
    "Inconsistent",
    "Infeasible",
    "InvalidInput",
    "ModelSet",
    "NotInformative",
    "Plant",
    "Polytope",
    "Problem",
    "Result",
    "SolverFailure",
    "VertexLaw",
    "certify",
    "feasible_models",
    "left_factor_map",
    "middle_factor_map",
    "paper_example",
    "paper_template",
    "plant",
    "random_template",
    "regular_template",
    "template_set",
    "unvec",
    "vec",
    *_LAZY,
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'ddrci' has no attribute {name!r}")
    return getattr(import_module(f".{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
