"""Run an audit: follow the damped population iteration from the myopic policy, and run the banks of each iterate."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from scapi.errors import ScapiError
from scapi.loop.iteration import fitting_pool
from scapi.loop.jobs import Runner
from scapi.loop.records import Observer, Progress
from scapi.loop.streams import Purpose, stream
from scapi.numerics.fields import training
from scapi.numerics.fields.field import Field
from scapi.portfolio.audit.banks import Banks
from scapi.portfolio.audit.design import Design
from scapi.portfolio.audit.error_split import split_error
from scapi.portfolio.audit.fields import evaluate
from scapi.portfolio.blend import Blend
from scapi.portfolio.certificate import is_myopic_optimal
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.engine import run_loop
from scapi.portfolio.findings import Audit, Bank, Place, run_checks
from scapi.portfolio.paths.continuations import Continuations
from scapi.portfolio.result import Result
from scapi.problem.settings import AnchorMix, Settings, resolved

FEWEST_ANCHORS, ANCHORS_PER_FEATURE, PATHS = 1024, 12, 8
SPARE_UNITS, SPARE_SLOPE = 16, 1.5
LOG_UTILITY_ITERATES = 3
# They change where the work is done, or what is watched, and not what a converged run returns.
NEUTRAL_SETTINGS = ("seed", "backend", "device", "threads", "iterations", "reference")


def run_audit(result: Result, runner: Runner, observers: Sequence[Observer] = (), done: Sequence[Bank] = ()) -> Result:
    """The result, with its audit. The banks in `done` are not run again, and the rest come out as they would have."""
    design, banks = Design.of(result.problem), {bank.place: bank for bank in done}
    places = design.places()

    def tell(share_done: float) -> None:
        for observer in observers:
            observer.on_progress(Progress("auditing", share_done))

    with threadpool_limits(1), fitting_pool(result.problem.solver) as pool:
        tell(0.0)
        pilot = _pilot(result, runner)
        try:
            for seed in design.seeds:
                wanted = [place for place in places if place.seed == seed and place not in banks]
                for bank in _banks_at(wanted, pilot, design, runner, pool):
                    banks[bank.place] = bank
                    for observer in observers:
                        observer.on_bank(bank, places.index(bank.place))
                    tell((len(banks) - len(done)) / (len(places) - len(done)) * 0.9)
            errors = split_error(result, pilot, runner, pool)
        except FloatingPointError:
            raise ScapiError(
                f"the audit's paths overflowed after {len(banks)} of {len(places)} banks, so an audited policy may be "
                "infinitely bad. Lower audit.gain, shorten the horizon, or bound the positions. The run's own result "
                "and certificate stand."
            ) from None
        ordered = tuple(banks[place] for place in places)
        audited = replace(result, audit=Audit(design.gain, ordered, run_checks(ordered), errors))
        for observer in observers:
            observer.on_audit(audited)
    return audited


def _pilot(result: Result, runner: Runner) -> Result:
    """The default recipe's solution. It lends the audit its knots, features, steps and first guide.

    So the banks say the same of a problem, however the run itself was solved.
    """
    given = result.problem.solver
    plain = Settings(**{name: getattr(given, name) for name in ("seed", "first_field", "backend", "device", "threads")})
    changed = {name for name, value in resolved(given).items() if value != resolved(plain)[name]}
    if is_myopic_optimal(result.policy.model):  # the default recipe would fit no field
        plain = plain.model_copy(update={"stop": "iterations", "iterations": LOG_UTILITY_ITERATES})
    elif result.status == "converged" and changed <= {*NEUTRAL_SETTINGS, "certificate_paths"}:
        return result
    pilot = run_loop(result.problem.with_settings(**dict(plain)), runner)
    if not pilot.iterates:
        raise ScapiError("the audit needs a first solution of this problem, and the paths of that overflowed.")
    return pilot


def _banks_at(places: list[Place], pilot: Result, design: Design, runner: Runner, pool: Executor) -> Iterator[Bank]:
    """Run the banks at these places, which are of one seed."""
    if not places:
        return
    model, steps = pilot.policy.model, pilot.iterates[-1].steps
    guide = _with_spare_units(model, pilot.policy.field, places[0].seed)
    needed = max(FEWEST_ANCHORS, ANCHORS_PER_FEATURE * guide.features.size)
    farthest = float(np.abs(model.whiten(np.array(design.states))).max())
    job = Continuations(
        field=guide,
        knots=guide.knots,
        anchors=design.anchors or 512 * math.ceil(needed / 512),
        paths=PATHS,
        steps=steps,
        seed=places[0].seed,
        iterate=0,
        policy=Blend.myopic(model),
        mix=AnchorMix(spread=max(AnchorMix.spread, 0.75 * farthest), weight=1.0),
        purpose=Purpose.AUDITED_ADJOINT,
        pace=guide.pace,
    )
    for iterate in range(max(place.iterate for place in places) + 1):
        fields = evaluate(model, job, runner, pool)
        here = tuple(place for place in places if place.iterate == iterate)
        banks = Banks(fields, design.gain, here, design.paths, steps)
        yield from runner.map(banks) if here else ()
        # The value is of second order in the policy's error, so R^u closes in on the optimum's field that much faster.
        shrink = (1 - design.gain) ** 2
        ahead = shrink * fields.exact.coefficients + (1 - shrink) * guide.coefficients
        job = replace(job, field=replace(guide, coefficients=ahead), policy=banks.update, iterate=iterate + 1)


def _with_spare_units(model: Dynamics, field: Field, seed: int) -> Field:
    """The same field with more units. The defect bends where each policy meets a limit, not where the optimum does."""
    if not field.features.units:
        return field
    random = stream(seed, Purpose.FEATURES)
    centres = AnchorMix.spread * random.standard_normal((SPARE_UNITS**2, model.factors))
    spare = training.add_units(field.features, SPARE_UNITS, centres, random, SPARE_SLOPE)
    return replace(field, features=spare, coefficients=np.pad(field.coefficients, ((0, 0), (0, SPARE_UNITS), (0, 0))))
