"""Points from a field of two known tanh units."""

import numpy as np

from scapi.numerics.fields import training
from scapi.numerics.fields.features import Features

TRUE = Features(np.array([[1.5, -0.5], [0.3, 1.2]]), np.array([0.4, -0.8]))


def noisy_sample(noise, points=300):
    random = np.random.default_rng(0)
    x = random.standard_normal((points, 2))
    response = TRUE(x) @ random.standard_normal((5, 2)) + noise * random.standard_normal((points, 2))
    return x, response, random.uniform(0.1, 1, points), training.add_units(Features.affine(2), 20, x, random)
