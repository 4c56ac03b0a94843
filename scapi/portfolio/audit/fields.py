"""The fields of one fixed policy, from paths alone: its open-loop adjoint R_OL, and the defect R^u − R_OL."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from scapi.loop.jobs import Runner
from scapi.loop.streams import Purpose, stream
from scapi.numerics.fields.field import Field
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration import fitting
from scapi.portfolio.iteration.fitting import Probes
from scapi.portfolio.paths.continuations import Continuations, Estimates
from scapi.portfolio.paths.defects import Defects

# A weighted mean of few paths is biased until the guide is R^u itself, which makes the weights even.
EVEN_ENOUGH, MOST_ROUNDS = 0.99, 6
DEFECT_DRAWS = 16


@dataclass(frozen=True)
class PolicyFields:
    """A policy's fitted fields, in units of χ, on the same knots and features."""

    policy: Blend
    adjoint: Field
    defect: Field
    adjoint_error: Field  # one draw of the fit's sampling error
    defect_errors: Field  # DEFECT_DRAWS of them, side by side
    effective_sample_share: float

    @property
    def exact(self) -> Field:
        """R^u, the true gradient of the policy's value."""
        return plus(self.adjoint, self.defect)


def evaluate(model: Dynamics, job: Continuations, runner: Runner, pool: Executor) -> PolicyFields:
    """Fit the fields of the job's policy, with the features of the job's field, which is the first guide."""
    assert job.policy
    features, key = job.field.features, MOST_ROUNDS * job.iterate
    for attempt in range(MOST_ROUNDS):
        job = replace(job, iterate=key + attempt)
        kept = fitting.first_anchors(job, runner)
        probes = Probes.among(model, job.knots, kept, None)
        adjoint = fitting.regress(job, features, kept, probes, runner, pool)
        defects = Defects.following(job, adjoint.target, job.field)
        kept_defects = fitting.first_anchors(defects, runner)
        defect = fitting.regress(defects, features, kept_defects, probes, runner, pool)
        # The earliest knot has the longest paths, and so the most uneven weights.
        evenness = min(estimates.effective_sample_share for estimates in kept)
        if evenness >= EVEN_ENOUGH:
            break
        job = replace(job, field=plus(adjoint.target, defect.target))
    assert job.policy
    random = stream(job.seed, Purpose.BOOTSTRAP, key)
    errors = _error_draws(adjoint, kept, job.anchors, 1, random)
    defect_errors = _error_draws(defect, kept_defects, job.anchors, DEFECT_DRAWS, random)
    return PolicyFields(job.policy, adjoint.target, defect.target, errors, defect_errors, evenness)


def plus(first: Field, second: Field) -> Field:
    return replace(first, coefficients=first.coefficients + second.coefficients)


def _error_draws(
    fit: fitting.Fit, kept: Sequence[Estimates], anchors: int, draws: int, random: np.random.Generator
) -> Field:
    """A wild bootstrap: fit the residuals again, each with a random sign."""
    coefficients = []
    for estimates, ridge, fitted in zip(kept, fit.ridges, fit.target.coefficients, strict=True):
        design = fit.target.features(estimates.x)
        residual = (estimates.target - design @ fitted) * estimates.weights[:, None]
        flipped = random.choice([-1.0, 1.0], (len(design), draws, 1)) * residual[:, None]
        # The kept anchors stand for all, whose errors add in squares.
        pull = np.sqrt(anchors / len(design)) * design.T @ flipped.reshape(len(design), -1)
        coefficients.append(ridge.root @ (ridge.root.T @ pull))
    return replace(fit.target, coefficients=np.array(coefficients))
