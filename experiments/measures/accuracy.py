"""The true error of a policy's weights. A result must have been solved with `reference: auto`."""

import scapi
from experiments.declaring import Curve, Findings
from scapi import reference

LAWS = ("on_policy", "broad", "tail")


def errors(result: scapi.Result) -> Findings:
    """Of the returned policy on each law, and on-policy had the run stopped at each iterate."""
    measured = [iterate.measured() for iterate in result.iterates]
    curve = Curve([row["number"] for row in measured], [row["error_on_policy"] for row in measured])
    return {**{law: measured[-1][f"error_{law}"] for law in LAWS}, "by_iterate": curve}


def one_shot(result: scapi.Result) -> Findings:
    """The first iterate's output is one shot. `reduction` is the share of its error that iterating removes."""
    first, last = (iterate.measured()["error_on_policy"] for iterate in (result.iterates[0], result.iterates[-1]))
    return {"one_shot": first, "reduction": 1 - last / first}


def oracle(result: scapi.Result) -> Findings:
    best, last = reference.solve(result.problem), result.iterates[-1]
    factors = len(result.policy.factors)
    return {
        "oracle": reference.Yardstick(result.problem, best).errors(scapi.oracle_fit(result, best))["on_policy"],
        "coefficients": last.knots * factors * (1 + factors + last.features),
    }


def last_step(result: scapi.Result) -> Findings:
    last = result.iterates[-1].measured()
    return {"last_gain": last["gain"], "sample_share": last["effective_sample_share"]}


def myopic_errors(problem: scapi.Problem) -> Findings:
    (myopic,) = reference.policy_iteration(problem, 0)
    return reference.Yardstick(problem, reference.solve(problem)).errors(myopic)
