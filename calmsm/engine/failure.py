"""Why a replicate has no estimate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Failure:
    """`model` names the regression at fault, if one is."""

    reason: str
    model: str | None = None


# By the replicate's place in its batch.
Failures = dict[int, Failure]
