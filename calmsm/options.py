"""The choices that arguments offer."""

from typing import Literal

Assignment = Literal["every", "initiation", "once"]
Exits = Literal["carry", "drop"]
Gaps = Literal["raise", "censor", "renumber"]
OutcomeAt = Literal["every", "final"]
TreatmentLink = Literal["logit", "probit", "cloglog", "cauchit", "log", "identity"]
# Any other name is that of a family which the user has registered.
TreatmentFamily = Literal["binomial", "sequential", "ordinal", "multinomial", "gaussian"] | str
