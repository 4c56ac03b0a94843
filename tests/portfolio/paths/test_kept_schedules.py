from functools import partial

import numpy as np

import scapi
from scapi.numerics.fields.field import Field
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths import schedule as kept_schedules
from scapi.portfolio.paths.schedule import tabulate


def test_schedules_are_kept_by_their_nodes_until_the_room_is_used(monkeypatch):
    monkeypatch.setattr(kept_schedules, "MOST_BYTES", 2000)
    model, kept = Dynamics.of(scapi.load_problem("one-factor")), kept_schedules.KeptSchedules()
    get = partial(kept.get, tabulate=partial(tabulate, model, Field.zero(model.horizon, 1)))
    early, late, long = np.linspace(0, 1.5, 5), np.linspace(1, 1.5, 5), np.linspace(0, 1.5, 100)
    assert get(early) is get(early.copy())
    assert get(late).step[0] == 0.125
    assert get(long) is not get(long)
