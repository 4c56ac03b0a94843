"""Holdings and actions as tables for people. A frame has a row an asset, and the columns weight, myopic and hedging."""

from collections.abc import Iterable, Mapping

import pandas as pd
from rich.cells import cell_len

from scapi.runs.text import counted, printable

MOST_ROWS = 25
SMALLEST_SHOWN = 5e-5  # below this a share prints as 0.00%


def cash(holdings: pd.DataFrame) -> dict[str, float]:
    """What is not invested. The hedging part only moves wealth about, so with its cash it adds up to zero."""
    rests = {part: (part != "hedging") - float(total) for part, total in holdings.sum().items()}
    return {part: rest if abs(rest) > 1e-12 else 0.0 for part, rest in rests.items()}


def largest_holdings(holdings: pd.DataFrame) -> pd.DataFrame:
    """The largest positions, by weight, and one row for all the rest."""
    size = holdings.abs().max(axis="columns")
    shown = holdings.loc[size[size >= SMALLEST_SHOWN].nlargest(MOST_ROWS).index]
    rest = holdings.drop(shown.index)
    if len(rest) > 1:
        rest = rest.sum().to_frame(f"({counted(len(rest), 'other' if len(shown) else 'asset')})").T
    return pd.concat([shown.sort_values("weight", ascending=False, key=lambda weights: weights.round(6)), rest])


def holdings_table(holdings: pd.DataFrame) -> str:
    """Plain lines: a table that fits itself to the terminal would cut digits off in a narrow one."""
    rows = [("asset", list(holdings.columns))]
    rows += [(printable(str(asset)), _percentages(shares)) for asset, *shares in holdings.itertuples()]
    rows.append(("(cash)", _percentages(cash(holdings).values())))
    return _aligned(rows, 9)


def actions_table(actions: Mapping[str, float]) -> str:
    return _aligned([(printable(name), [f"{value:z.6g}"]) for name, value in actions.items()], 13)


def describe_state(factors: Iterable[str], state: Iterable[float]) -> str:
    pairs = [f"{printable(factor)} = {value:.6g}" for factor, value in zip(factors, state, strict=True)]
    return f", at {', '.join(pairs)}" if pairs else ""


def _aligned(rows: list[tuple[str, list[str]]], cell_width: int) -> str:
    width = max(cell_len(name) for name, _ in rows)
    return "\n".join(
        f"  {name}{' ' * (width - cell_len(name))}" + "".join(f" {cell:>{cell_width}}" for cell in cells)
        for name, cells in rows
    )


def _percentages(shares: Iterable[float]) -> list[str]:
    return [f"{share:z.2%}" for share in shares]
