"""A draw's optimum by trying every value of its integers, with no big M and no large penalty."""

import itertools
import math

import highspy
import numpy as np
import scipy.sparse as sp

from baselines.soak.draws import Draw, Terms

Outcome = highspy.HighsModelStatus


def dense(terms: Terms, size: int) -> np.ndarray:
    vector = np.zeros(size)
    vector[list(terms)] = list(terms.values())
    return vector


def optimum(d: Draw) -> float:
    """Infinite if there is no point, and NaN if HiGHS gives up on a continuous program."""
    size, count = len(d.columns), len(d.rows)
    lower, upper = np.array([column[1:3] for column in d.columns], float).T
    integers = np.flatnonzero([column.integer for column in d.columns])
    slacks = dense(dict.fromkeys(d.slacks, 1.0), size)
    rows = sp.csr_array([*(dense(row.terms, size) for row in d.rows), slacks])
    cost, hessian = dense(d.costs, size), np.zeros((size, size))
    for weight, terms, target in d.squares:
        vector = dense(terms, size)
        hessian += 2 * weight * np.outer(vector, vector)
        cost -= 2 * weight * target * vector
    highs, everything = highspy.Highs(), np.arange(size)
    settings = {"output_flag": False, "presolve": "off", "qp_iteration_limit": 2000}
    for name, value in (settings | {"qp_regularization_value": 1e-9}).items():
        highs.setOptionValue(name, value)
    highs.addVars(size, lower, upper)
    sides = np.array([*(row[2:4] for row in d.rows), (-math.inf, math.inf)], float).T
    highs.addRows(count + 1, *sides, rows.nnz, rows.indptr, rows.indices, rows.data)
    if (half := sp.csc_array(np.tril(hessian))).nnz:
        highs.passHessian(size, half.nnz, 1, half.indptr, half.indices, half.data)

    def solved(costs: np.ndarray) -> np.ndarray | None:
        highs.changeColsCost(size, everything, costs)
        highs.run()
        if (status := highs.getModelStatus()) not in (Outcome.kOptimal, Outcome.kInfeasible):
            raise ArithmeticError
        return np.array(highs.getSolution().col_value) if status == Outcome.kOptimal else None

    best = math.inf
    for values in itertools.product(*(range(int(upper[j]) + 1) for j in integers)):
        chosen = dict(zip(integers.tolist(), values, strict=True))
        highs.changeColsBounds(len(integers), integers, *[np.array(values, float)] * 2)
        for i, row in enumerate(d.rows):
            if row.when is not None:
                holds = chosen[row.when[0]] == row.when[1]
                highs.changeRowBounds(i, *(sides[:, i] if holds else (-math.inf, math.inf)))
        try:
            if d.slacks:
                highs.changeRowBounds(count, -math.inf, math.inf)
                if (x := solved(slacks)) is None:
                    continue
                least = x @ slacks if x @ slacks > 1e-12 else 0.0
                highs.changeRowBounds(count, -math.inf, least)
            if (x := solved(cost)) is not None:
                x[d.slacks] *= bool(d.slacks and least)
                best = min(best, d.value(x))
        except ArithmeticError:
            return math.nan
    return best
