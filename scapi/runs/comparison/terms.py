"""What a comparison calls the two things that it compares: how good a policy is, and what it chooses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Terms:
    """Each is a key of the metrics and the files."""

    score: str
    choices: str
    choice: str


PORTFOLIO_TERMS = Terms("certainty_equivalent", "weights", "weight")
MODEL_TERMS = Terms("value", "actions", "action")
