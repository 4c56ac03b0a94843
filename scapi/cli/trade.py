"""`scapi trade`: from a file of holdings to the orders that a saved policy gives."""

import logging
import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from scapi.cli.common import Format, OutputFormat, listed
from scapi.cli.weights import read_state, warn_if_far
from scapi.errors import InputError


class HoldingsUnit(StrEnum):
    """What the numbers in a file of holdings count."""

    weights = "weights"
    percent = "percent"
    money = "money"
    shares = "shares"


def trade(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    holdings: Annotated[
        Path, typer.Option(metavar="FILE", help="What is held now: weights, percents, money, or shares and prices.")
    ],
    time: Annotated[float, typer.Option(metavar="T", help="Years since the start.")] = 0.0,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--state", metavar="NAME=VALUE", help="A factor. Repeatable. Default: its start."),
    ] = None,
    output_format: OutputFormat = Format.table,
    unit: Annotated[
        HoldingsUnit | None, typer.Option(help="What the file's numbers are, if it leaves that open.")
    ] = None,
    wealth: Annotated[
        str | None, typer.Option(metavar="AMOUNT", help="All wealth in money, with cash, if the file does not give it.")
    ] = None,
    column: Annotated[
        str | None, typer.Option(metavar="HEADING", help="The column of the holdings, if several may be.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="A workbook's sheet, by name or number.")] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar=".|,", help="The file's decimal mark, if 1,234 may be read in two ways.")
    ] = None,
) -> None:
    """Print what to buy and sell, given what is held now, with the cost and the weights after."""
    from scapi.cli.printing.orders import Orders
    from scapi.data.holdings import read_holdings
    from scapi.outputs.folders.loading import kind_in, load_policy
    from scapi.problem.messages import Routine

    given, folder = listed(context, "--state", assignments), folder.expanduser()
    if decimal not in (None, ".", ","):
        raise InputError(f'--decimal {decimal}: give "." or ",".')
    if kind_in(folder) != "portfolio":
        raise InputError(f"{folder} holds a Diffusion's run, which has no assets. `scapi weights` prints its actions.")
    policy = load_policy(folder)
    start = dict(zip(policy.factors, map(float, policy.start), strict=True))
    state = start | read_state(given, list(start), "FACTOR")
    money = None if wealth is None else _read_wealth(wealth, decimal)
    held = read_holdings(holdings.expanduser(), policy.assets, unit and unit.value, money, column, sheet, decimal)
    orders = Orders.of(policy, time, state, held)
    warn_if_far(policy, state)
    if output_format is Format.table:
        print(orders.text())
    elif output_format is Format.json:
        print(orders.json())
    else:
        print(orders.csv(), end="")
        for note in orders.notes():  # a table has no place for them, and they must not go unsaid
            logging.getLogger("scapi").warning(Routine(note))


def _read_wealth(text: str, decimal: str | None) -> float:
    from scapi.data.tables.grid import Column
    from scapi.data.tables.numbers import Numbers, read_numbers

    cells = Column.of([text.replace("_", "")])

    def with_mark(mark: str) -> Numbers:
        return read_numbers(cells, (), lambda *_: mark)

    readings = map(with_mark, decimal or ".,")
    found = {float(read.values[0]) for read in readings if not read.is_percent[0] and math.isfinite(read.values[0])}
    if len(found) > 1 and text.endswith(",000"):  # nobody gives wealth to three decimals that are all 0
        return max(found)
    if len(found) > 1:
        raise InputError(f"--wealth {text} may have a decimal mark or a thousands mark. Write it without the latter.")
    if not found or min(found) <= 0:
        raise InputError(f"--wealth {text}: give an amount of money above 0, such as 2500000.")
    return min(found)
