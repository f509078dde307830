"""A certificate in exact fractions, by brute force. It imports nothing from the library or from NumPy."""

from fractions import Fraction
from itertools import combinations


def exact(numbers):
    """Nested lists of floats as the fractions that they are."""
    return [exact(item) for item in numbers] if hasattr(numbers, "__len__") else Fraction(numbers)


def dot(a, b):
    return sum(x * y for x, y in zip(a, b, strict=True))


def solve(rows):
    """The solution of the square system with these rows (a, b), or None."""
    rows = [list(row) for row in rows]
    for k in range(len(rows)):
        pivot = next((i for i in range(k, len(rows)) if rows[i][k]), None)
        if pivot is None:
            return None
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [value / rows[k][k] for value in rows[k]]
        for i in range(len(rows)):
            if i != k:
                rows[i] = [value - rows[i][k] * top for value, top in zip(rows[i], rows[k], strict=True)]
    return [row[-1] for row in rows]


def vertices(rows):
    """Those of the bounded set a·x ≤ b, with one row (a, b) for each inequality."""
    points = (solve(chosen) for chosen in combinations(rows, len(rows[0]) - 1))
    return list({tuple(x) for x in points if x is not None and all(dot(row[:-1], x) <= row[-1] for row in rows)})


def models_of_log(regressors, next_states, half_widths):
    """For each state, the extreme rows of the models that explain the log within these half-widths."""
    return [
        vertices(
            [
                [sign * value for value in z] + [half + sign * x[i]]
                for z, x in zip(regressors, next_states, strict=True)
                for sign in (1, -1)
            ]
        )
        for i, half in enumerate(half_widths)
    ]


def pairs(region, K, x0, u0):
    """(x, u) at each vertex of the region, under u = u0 + K (x - x0)."""
    errors = {x: [a - b for a, b in zip(x, x0, strict=True)] for x in vertices(region)}
    return [[*x, *(rest + dot(gains, error) for rest, gains in zip(u0, K, strict=True))] for x, error in errors.items()]


def ends(normal, points):
    """The least and the largest value of normal·z; a short normal ignores the last coordinates."""
    values = [dot(normal, z[: len(normal)]) for z in points]
    return min(values), max(values)


def step_reach(normal, points, model_rows, disturbances):
    """The largest normal·x⁺. `model_rows` has, for each state, the rows that may act on (x, u) or (x, u, 1)."""

    def reach(z):
        each = zip(normal, model_rows, strict=True)
        return sum(max(weight * dot(row, [*z, 1][: len(row)]) for row in rows) for weight, rows in each)

    return max(map(reach, points)) + ends(normal, disturbances)[1]


def worst_excess(region, points, limits, model_rows, disturbances):
    """The most by which any condition fails, as a share of the set's own width along that row."""
    shares = []
    for *normal, bound in region:
        low, high = ends(normal, points)
        shares.append((step_reach(normal, points, model_rows, disturbances) - bound) / (high - low))
    for *normal, bound in limits:
        low, high = ends(normal, points)
        shares.append((high - bound) / (high - low))
    return max(shares)
