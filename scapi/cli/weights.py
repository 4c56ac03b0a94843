"""`scapi weights`: what a saved policy does at any time and state."""

import csv
import json
import logging
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scapi.cli.common import Format, OutputFormat, listed
from scapi.errors import InputError
from scapi.outputs.basis import Basis
from scapi.outputs.text import spreadsheet_cell

if TYPE_CHECKING:
    from scapi.diffusion.policy import DiffusionPolicy
    from scapi.portfolio.policy import Policy


FAR = 6  # stationary standard deviations; few anchors lie beyond


def weights(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    time: Annotated[float, typer.Option(metavar="T", help="Years since the start, or a Diffusion's time.")] = 0.0,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--state", metavar="NAME=VALUE", help="A factor or state. Repeatable. Default: its start."),
    ] = None,
    output_format: OutputFormat = Format.table,
    model: Annotated[
        str | None, typer.Option(metavar="FILE.py:NAME", help="For a Diffusion's run, the model that it solved.")
    ] = None,
) -> None:
    """Print what to hold, split into a myopic part and hedges, and what to spend. For a Diffusion, its actions."""
    from scapi.outputs.folders.loading import load_policy

    given = listed(context, "--state", assignments)
    if model is None:
        _print_holdings(load_policy(folder), time, given, output_format)
    else:
        _print_actions(load_policy(folder, model), time, given, output_format)


def _print_holdings(policy: "Policy", time: float, assignments: list[str], output_format: Format) -> None:
    from scapi.cli.printing.tables import Holdings, basis_lines, describe_state
    from scapi.outputs.folders.files import with_nulls

    start = dict(zip(policy.factors, map(float, policy.start), strict=True))
    state = start | read_state(assignments, list(start), "FACTOR")
    holdings, basis = Holdings.of(policy, time, list(state.values())), Basis.of(policy)
    spending = float(policy.spending(time, list(state.values()))[0])
    facts = with_nulls(basis.facts(spending))  # without a bequest, the rate of spending is infinite at the horizon
    warn_if_far(policy, state)
    if output_format is Format.table:
        print(f"Hold in year {time:g} of {policy.horizon:g}{describe_state(state)}:\n")
        print(holdings.table() + basis_lines(basis, spending))
    elif output_format is Format.csv:
        table = csv.writer(sys.stdout, lineterminator="\n")
        table.writerow(["asset", *holdings.parts, *facts])
        repeated = [spreadsheet_cell(fact) if isinstance(fact, str) else fact for fact in facts.values()]
        table.writerows([spreadsheet_cell(asset), *shares, *repeated] for asset, shares in holdings.rows())
    else:
        parts = {part: {asset: shares[i] for asset, shares in holdings.rows()} for i, part in enumerate(holdings.parts)}
        cash = dict(zip(holdings.parts, holdings.cash(), strict=True))
        print(json.dumps({"time": time, "state": state, **parts, "cash": cash, **facts}, indent=2))


def _print_actions(policy: "DiffusionPolicy", time: float, assignments: list[str], output_format: Format) -> None:
    from scapi.cli.printing.tables import actions_table, describe_state

    problem = policy.problem
    start = dict(zip(problem.state_names, map(float, problem.start), strict=True))
    state = start | read_state(assignments, list(start), "STATE")
    actions = dict(zip(problem.action_names, policy(time, state)[0].tolist(), strict=True))
    if not all(map(math.isfinite, actions.values())):
        raise InputError("The model gives no finite action at that time and state. Check the state's units.")
    if output_format is Format.table:
        print(f"Do at time {time:g} of {problem.horizon:g}{describe_state(state)}:\n")
        print(actions_table(actions))
    elif output_format is Format.csv:
        table = csv.writer(sys.stdout, lineterminator="\n")
        table.writerows([("action", "value"), *((spreadsheet_cell(name), value) for name, value in actions.items())])
    else:
        print(json.dumps({"time": time, "state": state, "action": actions}, indent=2))


def warn_if_far(policy: "Policy", state: dict[str, float]) -> None:
    import numpy as np

    model, values = policy.model, np.array(list(state.values()))
    spread = np.linalg.norm(np.linalg.inv(model.whitening), axis=1)
    distances = np.minimum(np.abs(values - model.factor_mean), np.abs(values - policy.start)) / spread
    for factor, distance, mean in zip(state, distances, model.factor_mean, strict=True):
        if distance > FAR:
            logging.getLogger("scapi").warning(
                f"--state {factor}={state[factor]:g} is {distance:.0f} standard deviations or more from the factor's "
                f"mean, {mean:.4g}, so the hedging part is extrapolated. Check its units."
            )


def read_state(assignments: list[str], factors: list[str], noun: str) -> dict[str, float]:
    from scapi.problem import parse_number

    state: dict[str, float] = {}
    for assignment in assignments:
        factor, _, value = assignment.rpartition("=")
        if not factors:
            raise InputError("--state: this problem has no factors. Leave the option out.")
        if factor not in factors:
            raise InputError(f"--state {assignment}: write {noun}=VALUE, where {noun} is one of {', '.join(factors)}.")
        if factor in state:
            raise InputError(f"--state gives {factor} twice. Keep one.")
        try:
            state[factor] = parse_number(value)
        except InputError as error:
            raise InputError(f"--state {assignment}: {error}") from error
    return state
