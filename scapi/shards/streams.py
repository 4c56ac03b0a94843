"""Random streams that replay: each is a pure function of the seed and of what it is for."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    ANCHORS = 0
    FEATURES = 1
    MONITOR = 2
    CERTIFICATE = 3
    FEEDBACK = 4
    DEFECT = 5
    AUDITED_ADJOINT = 6
    BOOTSTRAP = 7
    BANK = 8
    ERROR_SPLIT = 9
    GUIDE = 10


def stream(seed: int, purpose: Purpose, *place: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int(purpose), *place))))
