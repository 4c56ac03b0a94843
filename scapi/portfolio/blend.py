"""A blend: a weighted mean of greedy policies, at one QP each. Damping the action, not the field, makes one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scapi.arrays import Array, Arrays
from scapi.numerics.fields.field import Field, field_arrays, read_field
from scapi.portfolio.dynamics import Dynamics

NEGLIGIBLE_SHARE = 1e-5  # of an old policy; dropping it keeps the number of QPs bounded


@dataclass(frozen=True)
class Blend:
    """u = Σ share · greedy(field). The shares add up to 1, so with none negative u is feasible."""

    fields: tuple[Field, ...]
    shares: tuple[float, ...]

    @classmethod
    def of(cls, field: Field) -> "Blend":
        return cls((field,), (1.0,))

    @classmethod
    def myopic(cls, model: Dynamics) -> "Blend":
        return cls.of(model.zero_field())

    def toward(self, other: "Blend", gain: float) -> "Blend":
        """The blend (1 − gain)·self + gain·other."""
        fields, shares = list(self.fields), [(1 - gain) * share for share in self.shares]
        for field, share in zip(other.fields, other.shares, strict=True):
            place = next((place for place, known in enumerate(fields) if known.equals(field)), len(fields))
            if place == len(fields):
                fields.append(field)
                shares.append(0.0)
            shares[place] += gain * share
        kept = [place for place, share in enumerate(shares) if abs(share) >= NEGLIGIBLE_SHARE]
        total = sum(shares[place] for place in kept)
        return Blend(tuple(fields[place] for place in kept), tuple(shares[place] / total for place in kept))

    def weights(self, model: Dynamics, x: Array, values: Callable[[Field], Array]) -> tuple[Array, float]:
        """The weights, (points, assets), and the largest KKT gap. `values` gives a field at the points."""
        total, worst = np.zeros(()), 0.0
        for field, share in zip(self.fields, self.shares, strict=True):
            weights, kkt_gap = model.greedy(x, values(field))
            total, worst = total + share * weights, float(np.maximum(worst, kkt_gap))
        return total, worst


def blend_arrays(blend: Blend | None, prefix: str) -> dict[str, Any]:
    """A blend as named arrays. The names are a stored format."""
    arrays = {f"{prefix}shares": np.array(blend.shares)} if blend else {}
    for term, field in enumerate(blend.fields if blend else ()):
        arrays |= field_arrays(field, f"{prefix}{term}.")
    return arrays


def read_blend(arrays: Arrays, prefix: str) -> Blend | None:
    if not any(name.startswith(prefix) for name in arrays):
        return None
    shares = tuple(arrays[f"{prefix}shares"].tolist())
    return Blend(tuple(read_field(arrays, f"{prefix}{term}.") for term in range(len(shares))), shares)
