"""Holdings and actions as tables for people, without pandas, which is slow to load."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from rich.cells import cell_len

from scapi.arrays import Array
from scapi.outputs.basis import Basis
from scapi.outputs.text import SMALLEST_SHOWN, printable, shortened
from scapi.problem.messages import counted

if TYPE_CHECKING:
    from scapi.portfolio.policy import Policy


PARTS = ("weight", "myopic", "hedging")  # where there is no L
MOST_ROWS = 25
DUST = 1e-14  # a smaller share is rounding


class Holdings(NamedTuple):
    """A portfolio at one time and state, split into its myopic part and its hedges."""

    assets: Sequence[str]
    shares: Array  # (assets, parts)
    parts: tuple[str, ...] = PARTS

    @classmethod
    def of(cls, policy: "Policy", time: float = 0.0, state: Sequence[float] | None = None) -> "Holdings":
        parts = policy.split(time, state)
        shares = np.column_stack(list(parts.values()))
        return cls(policy.assets, np.where(np.abs(shares) < DUST, 0.0, shares), tuple(parts))

    def rows(self) -> Iterable[tuple[str, list[float]]]:
        return zip(self.assets, self.shares.tolist(), strict=True)

    def cash(self) -> list[float]:
        """What is not invested. A hedge only moves wealth about, so with its cash it adds up to zero."""
        wholes = [float(part in ("weight", "myopic")) for part in self.parts]
        return [rest if abs(rest) > 1e-12 else 0.0 for rest in (wholes - self.shares.sum(axis=0)).tolist()]

    def largest(self) -> "Holdings":
        """The largest positions, by weight, and one row for all the rest."""
        size = np.abs(self.shares).max(axis=1)
        shown = [row for row in np.argsort(-size, kind="stable")[:MOST_ROWS] if size[row] >= SMALLEST_SHOWN]
        shown.sort(key=lambda row: -round(self.shares[row, 0], 6))
        rest = sorted(set(range(len(size))) - set(shown))
        if len(rest) <= 1:
            return Holdings([self.assets[row] for row in shown + rest], self.shares[shown + rest], self.parts)
        names = [*(self.assets[row] for row in shown), f"({counted(len(rest), 'other' if shown else 'asset')})"]
        return Holdings(names, np.vstack([self.shares[shown], self.shares[rest].sum(axis=0)]), self.parts)

    def table(self) -> str:
        """The holdings in percent, with a last row for cash."""
        rows = [(printable(asset), _percentages(shares)) for asset, shares in self.rows()]
        return _aligned([("asset", list(self.parts)), *rows, ("(cash)", _percentages(self.cash()))], 9)


def basis_lines(basis: Basis, spending: float) -> str:
    """What follows a table of holdings: what wealth is measured against, and what to spend. It may be empty."""
    lines = []
    if basis.relative_to is not None:
        lines += [
            f"Wealth is measured against {shortened(basis.relative_to)}.",
            "`liability` is the liability hedge, against its shocks, and `hedging` the intertemporal hedge.",
        ]
    if basis.spending:
        lines.append(f"Spending: {basis.spending_text(spending)}.")
    return "".join(f"\n{line}" for line in (["", *lines] if lines else []))


def actions_table(actions: Mapping[str, float]) -> str:
    return _aligned([(printable(name), [f"{value:z.6g}"]) for name, value in actions.items()], 13)


def describe_state(state: Mapping[str, float]) -> str:
    pairs = [f"{printable(factor)} = {value:.6g}" for factor, value in state.items()]
    return f", at {', '.join(pairs)}" if pairs else ""


def _aligned(rows: list[tuple[str, list[str]]], cell_width: int) -> str:
    """Rows with cells of a fixed width, so that the columns stay where they are from one run to the next."""
    width = max(cell_len(name) for name, _ in rows)
    return "\n".join(
        f"  {name}{' ' * (width - cell_len(name))}" + "".join(f" {cell:>{cell_width}}" for cell in cells)
        for name, cells in rows
    )


def _percentages(shares: Iterable[float]) -> list[str]:
    return [f"{share:z.2%}" for share in shares]
