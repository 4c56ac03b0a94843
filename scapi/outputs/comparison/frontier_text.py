"""The frontier as tables of text, for a terminal and for a notebook's view."""

import textwrap

from scapi.charts.notebook import cash_name, largest
from scapi.outputs.comparison.frontier import CAUTION, Frontier, FrontierLine
from scapi.outputs.text import BASIS_POINTS, UNKNOWN, aligned, fixed, percent, shortened

MOST_ASSETS, LONGEST_NAME, WIDTH = 6, 24, 116


def describe_frontier(frontier: Frontier) -> list[str]:
    """The lines to print: each line's table and what the user's policies lose along it, and then the notes."""
    lines = []
    for line in frontier.lines:
        lines += [f"{heading(line)}:", *aligned(cells(frontier, line))]
        if losses := loss_cells(line):
            lines += ["What your policies lose against the optimum, in bp of CE a year:", *aligned(losses)]
        lines += [*breaches(line), ""]
    return lines[:-1] + textwrap.wrap(" ".join(explanation(frontier)), WIDTH)


def heading(line: FrontierLine) -> str:
    return "The frontier" + (f" with {shortened(line.label, 100)}" if line.label else "")


def cells(frontier: Frontier, line: FrontierLine) -> list[list[str]]:
    """The headings, and a row for each point of a line."""
    points = [point for each in frontier.lines for point in (*each.solved, *each.own)]
    places = largest([[point.weight(asset) for asset in frontier.assets] for point in points], MOST_ASSETS)
    assets = [frontier.assets[place] for place in places]
    others = [asset for asset in frontier.assets if asset not in assets]
    names = [*(shortened(asset, LONGEST_NAME) for asset in assets), *[f"{len(others):,} more"] * bool(others)]
    rate = "return today" if frontier.is_of_today else "return"
    rows = [["policy", rate, "volatility", "CE", *names, cash_name(frontier.assets)]]
    for point in (*line.solved, *line.own):
        if point.group:
            name = f"risk aversion {point.risk_aversion:g}" + ("" if point.group.is_converged else " NOT CONVERGED")
        else:
            name = shortened(point.name, LONGEST_NAME) + (" (!)" if point.breaches else "")
        score = percent(float(point.group.scores.mean())) if point.group else UNKNOWN
        weights = [*map(point.weight, assets), *[sum(map(point.weight, others))] * bool(others), point.cash]
        rows.append([name, percent(point.rate), percent(point.volatility), score, *(percent(w, 1) for w in weights)])
    return rows


def loss_cells(line: FrontierLine) -> list[list[str]]:
    """The headings, and a row for each of the user's policies. It is empty if there is none."""
    rows = [["at risk aversion", *(f"{point.risk_aversion:g}" for point in line.solved)]]
    for own in line.own:
        losses = (line.losses[point].get(own.name, float("nan")) for point in line.solved)
        name = shortened(own.name, LONGEST_NAME) + (" (!)" if own.breaches else "")
        rows.append([name, *(fixed(BASIS_POINTS * loss, 0) for loss in losses)])
    return rows if line.own else []


def breaches(line: FrontierLine) -> list[str]:
    return [
        f"(!) {shortened(point.name)} breaks the mandate. {' '.join(point.breaches)}"
        for point in line.own
        if point.breaches
    ]


def explanation(frontier: Frontier) -> list[str]:
    """Sentences on what the figures are."""
    rate = "today's expected return" if frontier.is_of_today else "the compound return over the plan"
    basis = f" All are {shortened(frontier.basis, 100)}." if frontier.basis.startswith(("relative", "before")) else ""
    return [
        f"The return is {rate}, compounded once a year, and CE is a continuous rate.{basis} The weights are today's.",
        CAUTION,
        *frontier.notes,
    ]
