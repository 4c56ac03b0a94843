"""The policy of a continuation, tabulated for the back ends."""

from typing import NamedTuple

import numpy as np

from scapi.adjoints.blend import Blend
from scapi.adjoints.model import Model
from scapi.arrays import Array, Array32, Indices
from scapi.fields.features import View
from scapi.fields.field import Field


class Greedy(NamedTuple):
    """One QP, whose hedge is a multiple of the guide."""

    hedging: float  # χ, or 0 for the myopic policy


class Terms(NamedTuple):
    """A blend: a QP for each term, whose hedge is affine @ [1, y] + loadings @ shape(slopes @ y + offsets).

    All terms share the view y and the shape. Units past a term's count are padding.
    """

    shape: int
    warp: float
    coupling: float
    lower: Array32  # (factors,)
    upper: Array32
    shares: Array32  # (terms,)
    units: Indices  # (terms,)
    new_units: Indices  # (terms,): 0 where the units are those of the term before
    slopes: Array32  # (terms, units, factors)
    offsets: Array32  # (terms, units)
    affine: Array32  # (nodes, terms, factors, 1 + factors)
    loadings: Array32  # (nodes, terms, factors, units)


def tabulate_policy(model: Model, policy: Blend | None, guide: Field, times: Array) -> Greedy | Terms:
    """None stands for the policy that is greedy for the guide."""
    if policy is None or (len(policy.fields) == 1 and policy.fields[0].equals(guide)):
        return Greedy(float(model.chi))
    if not any(field.coefficients.any() for field in policy.fields):
        return Greedy(0.0)
    features, factors = [field.features for field in policy.fields], model.factors
    units = [each.units for each in features]
    new = [0 if term and each.equals(features[term - 1]) else each.units for term, each in enumerate(features)]
    ridges = np.zeros((len(units), max(units), factors + 1))
    hedges = np.zeros((len(times), len(units), factors, 1 + factors + max(units)))
    for term, (field, each) in enumerate(zip(policy.fields, features, strict=True)):
        ridges[term, : each.units] = np.column_stack([each.slopes, each.offsets])
        hedges[:, term, :, : each.size] = model.chi * field.coefficients_at(times).transpose(0, 2, 1)
    # Only the first field, which is zero, can be of another family.
    latest = max(features, key=lambda each: not each.can_guide)
    view = latest.view or View(np.full(factors, -np.inf), np.full(factors, np.inf), 0.0, 0.0)
    lower, upper, shares, slopes, offsets, affine, loadings = (
        np.array(table, np.float32, order="C")
        for table in (
            *(view.lower, view.upper, policy.shares, ridges[..., :-1], ridges[..., -1]),
            *np.split(hedges, [1 + factors], axis=3),
        )
    )
    numbers = int(latest.shape), float(view.warp), float(view.coupling)
    return Terms(*numbers, lower, upper, shares, np.array(units), np.array(new), slopes, offsets, affine, loadings)
