"""Which reference applies to a problem."""

from scapi.adjoints.model import Model
from scapi.errors import InputError
from scapi.problem import Problem
from scapi.reference.blocks import split
from scapi.reference.refinement import MOST_FACTORS
from scapi.reference.solution import require_problem


def choose(problem: Problem, method: str = "auto") -> str:
    """The method that `solve` would use, found without solving. Raises `InputError` if it does not apply."""
    if method not in ("auto", *_OBSTACLES):
        raise InputError(f"there is no reference method {method!r}. Give one of auto, {', '.join(_OBSTACLES)}.")
    model = Model.of(require_problem(problem))
    obstacles = {name: obstacle(model) for name, obstacle in _OBSTACLES.items()}
    usable = [name for name, obstacle in obstacles.items() if obstacle is None]
    if method in usable:
        return method
    if usable and method == "auto":
        return usable[0]
    if usable:
        raise InputError(f"the {method} reference does not apply: {obstacles[method]}. Use {' or '.join(usable)}.")
    reasons = "; ".join(f"{name}: {obstacle}" for name, obstacle in obstacles.items())
    raise InputError(
        f"no reference applies to this problem ({reasons}). A run's certificate bounds its loss without one."
    )


def is_unpredictable(model: Model) -> bool:
    return not model.linear[1 : 1 + model.factors].any()


def _against_merton(model: Model) -> str | None:
    return None if is_unpredictable(model) else "the factors predict returns"


def _against_riccati(model: Model) -> str | None:
    return None if model.limits.equalities_only else "some constraints are inequalities"


def _against_factorized(model: Model) -> str | None:
    parts = [block.model for block in split(model)]
    if len(parts) == 1 and parts[0].factors == model.factors:
        return "the assets and factors do not split into independent blocks"
    gridded = [part.factors for part in parts if _against_merton(part) and _against_riccati(part)]
    if max(gridded, default=0) > MOST_FACTORS:
        return f"a block with inequalities has {max(gridded)} factors, and a grid takes at most {MOST_FACTORS}"
    return None


def _against_hjb(model: Model) -> str | None:
    if 1 <= model.factors <= MOST_FACTORS:
        return None
    return f"there are {model.factors} factors, and a grid takes 1 to {MOST_FACTORS}"


_OBSTACLES = {  # the cheapest first
    "merton": _against_merton,
    "riccati": _against_riccati,
    "factorized": _against_factorized,
    "hjb": _against_hjb,
}
