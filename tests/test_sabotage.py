"""Break each helper that the certificate shares with the searches. No false set may come out."""

import sys
from contextlib import suppress

import numpy as np
import pytest

import ddrci
from ddrci import Polytope, Problem, VertexLaw, certify
from ddrci._geometry import accurate, lp, vertices
from ddrci._geometry.coefficients import CoefficientSet
from ddrci._geometry.geometry import Geometry, furthest_among
from ddrci._problem.candidates import as_law
from ddrci._proof import model_set
from ddrci._proof.check import check_gain
from ddrci._proof.model_set import ModelSet

LOG = ddrci.plant("double_integrator").experiment()
DIAMOND = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
P = ddrci.paper_template()


def halved(answer):
    return tuple(part / 2 for part in answer) if isinstance(answer, tuple) else answer / 2


def changed(**changes):
    return lambda answer: answer._replace(**{name: change(getattr(answer, name)) for name, change in changes.items()})


def without_a_vertex(hull):
    kept = np.flatnonzero(hull.points[:, 0] < hull.points[:, 0].max())
    return vertices.Hull(hull.points[kept], hull.bases[kept], np.arange(len(kept)))


FAULTS = {
    "product": (accurate.product, halved),
    "careful_matmul": (accurate.careful_matmul, halved),
    "slack": (accurate.slack, halved),
    "LP bounds": (lp.dual_solutions, changed(bounds=halved, points=halved)),
    "LP multipliers": (lp.dual_solutions, changed(weights=halved)),
    "LP multipliers' signs": (lp.dual_solutions, changed(weights=np.negative)),
    "LP rows": (lp.dual_solutions, changed(rows=np.zeros_like)),
    "maximize_each": (lp.maximize_each, halved),
    "nonnegative_fit": (lp.nonnegative_fit, halved),
    "vertices": (vertices.find_vertices, changed(points=halved)),
    "a lost vertex": (vertices.find_vertices, without_a_vertex),
    "distinct vertices": (vertices.find_vertices, changed(distinct=lambda indices: indices[:1])),
    "is_complete": (vertices.is_complete, lambda _: True),
    "furthest_among": (furthest_among, halved),
    "box_axes": (model_set.box_axes, halved),
    "corner_groups": (model_set.corner_groups, lambda groups: [corners / 2 for corners in groups]),
    "frame's axes": ((Geometry, "frame"), changed(axes=halved)),
    "frame's rows": ((Geometry, "frame"), changed(G=lambda G: 2 * G)),
    "frame's centre": ((Geometry, "frame"), changed(center=lambda center: center + 0.01)),
    "frame's radius": ((type(Polytope.box([0], [1]).geometry.frame), "radius"), lambda _: 0.5),
    "furthest": ((Geometry, "furthest"), halved),
    "bounds": ((Geometry, "bounds"), halved),
    "box": ((Geometry, "box"), lambda box: box if box is None else box / 2),
    "maximize": ((CoefficientSet, "maximize"), halved),
    "worst": ((ModelSet, "worst"), lambda values: 0.98 * values),
    "reach": ((ModelSet, "reach"), halved),
    "error_box": ((ModelSet, "error_box"), halved),
}


def sabotage(patch, target, spoil):
    """Spoil every answer of a function, wherever it was imported, or of an attribute (class, name)."""
    if callable(target):
        for module in [module for name, module in sys.modules.items() if name.startswith("ddrci")]:
            if getattr(module, target.__name__, None) is target:
                patch.setattr(module, target.__name__, lambda *given, **named: spoil(target(*given, **named)))
        return
    honest = getattr(*target)
    if callable(honest):
        patch.setattr(*target, lambda *given, **named: spoil(honest(*given, **named)))
    else:
        getter = honest.fget if isinstance(honest, property) else honest.func
        patch.setattr(*target, property(lambda self: spoil(getter(self))))


def scaled_box(n, size, center=0.0):
    return Polytope.box(np.full(n, center - size), np.full(n, center + size))


def paper_claim(size, as_vertex_law=False):
    problem, K = Problem(LOG, 9, 9, 0.1), np.array([[-1, -2]])
    region = Polytope([[1, 1], [-1, -1], [1, 0], [-1, 0]], size * np.array([7, 7, 9, 9]) / 6)
    corners = size * np.array([[9, -2], [9, -16], [-9, 2], [-9, 16]]) / 6
    return problem, region, VertexLaw(corners, corners @ K.T) if as_vertex_law else K


def halving(disturbance, limits=9):
    return Problem.from_model(0.5 * np.eye(2), None, limits, None, disturbance)


# Each claim is false at a size of 0.99, and true at a size of 1.01
CLAIMS = {
    "log": lambda size: paper_claim(0.3867 * size),
    "vertex law": lambda size: paper_claim(0.3867 * size, as_vertex_law=True),
    "solid disturbance": lambda size: (halving(Polytope(DIAMOND, np.ones(4))), scaled_box(2, 2 * size), None),
    "flat disturbance": lambda size: (halving(Polytope(DIAMOND, [2, 0, 0, 2])), scaled_box(2, 2 * size), None),
    "hull of points": lambda size: (halving(Polytope.from_vertices(DIAMOND[:3])), scaled_box(2, 2 * size), None),
    "limits": lambda size: (halving(0, limits=1), Polytope(DIAMOND, np.full(4, 1 / size)), None),
    "far away": lambda size: (
        Problem.from_model(0.5, None, 1e9, None, 1, c=5e7),
        scaled_box(1, 2 * size, 1e8),
        None,
    ),
}


def passes_without_vertices(problem, region, K):
    if isinstance(K, VertexLaw):
        return False
    findings = check_gain(problem.core, region.geometry, as_law(problem, K), problem.scaling.state, listed=False)
    return all(finding.level <= 1 and finding.breach is None for finding in findings)


@pytest.mark.parametrize("claim", CLAIMS)
def test_the_claims_are_false_by_a_little(claim):
    assert certify(*CLAIMS[claim](0.99)).counterexample and certify(*CLAIMS[claim](1.01)).holds


@pytest.mark.parametrize("fault", FAULTS)
def test_no_false_set_comes_out(fault, monkeypatch):
    result = None
    with monkeypatch.context() as patch:
        sabotage(patch, *FAULTS[fault])
        for name, claim in CLAIMS.items():
            with suppress(ddrci.Error):
                assert not certify(*claim(0.99)), name
            with suppress(ddrci.Error):
                assert not passes_without_vertices(*claim(0.99)), name
        with suppress(Exception):  # A broken search may fail in any way
            result = ddrci.solve(Problem(LOG, 2, 2, 0.1), P, time_limit=0.3)
    if result is not None:
        assert certify(Problem(LOG, 2, 2, 0.1), Polytope(result.set.A, result.set.b), result.K).holds
