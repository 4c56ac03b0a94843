"""A Riccati solution as a field, to put the estimator and the certificate at a known distance from the optimum."""

import numpy as np

from scapi.numerics.fields.features import Features
from scapi.numerics.fields.field import Field


def exact_field(model, riccati, knots=48):
    times = model.horizon * (1 - (1 - np.arange(knots) / knots) ** 1.5)
    coloring = np.linalg.inv(model.whitening)
    to_states = np.block([[np.ones((1, 1)), np.zeros((1, model.factors))], [model.factor_mean[:, None], coloring]])
    coefficients = [(to_states.T @ riccati.matrix(time) @ to_states)[:, 1:] for time in times]
    return Field(times, model.horizon, Features.affine(model.factors), np.array(coefficients))
