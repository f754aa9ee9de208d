"""Reading an MSM's family, link and working correlation, in R's spellings too."""

import re
from typing import Any, Literal

from calmsm.errors import CalmsmError, FormulaError
from calmsm.formula.terms import Formula
from calmsm.messages import choose
from calmsm.models.glm import GLM_LINKS

Family = Literal["gaussian", "binomial", "poisson", "gamma"]
Link = Literal["identity", "logit", "probit", "cloglog", "cauchit", "log", "inverse", "sqrt"]

# With sandwich errors, R's quasi families are the same fits.
_R_FAMILIES = {"Gamma": "gamma", "quasibinomial": "binomial", "quasipoisson": "poisson"}
_R_CALL = re.compile(r"(?:stats::)?(\w+)\((?:(?:link=)?(['\"]?)(\w+)\2)?\)")


def read_family(formula: Formula, family: Any, link: Any) -> tuple[str, str]:
    if formula.response is None:
        raise FormulaError("The MSM needs the outcome on its left side, as in 'y ~ cum(art)'.")
    if formula.response.is_call("Surv"):
        if family is not None or link is not None:
            raise CalmsmError("Surv() gives a Cox model, which takes no family or link.")
        return "cox", "log"
    for node in formula.parts[0].special("strata"):
        raise node.error("strata() needs a Cox model, with Surv() on the left. Use factor().")
    if isinstance(family, str) and (call := _R_CALL.fullmatch("".join(family.split()))):
        if call[3] and link not in (None, call[3]):
            raise CalmsmError(f"family={family!r} and link={link!r} disagree. Give the link once.")
        family, link = call[1], call[3] or link
    name = _R_FAMILIES.get(str(family), "gaussian" if family is None else family)
    links = GLM_LINKS[choose("family", name, GLM_LINKS)]
    if formula.response.is_call("cbind") and name != "binomial":
        raise formula.response.error("cbind(events, others) needs family='binomial'.")
    return name, choose("link", links[0] if link is None else link, links)


def check_corstr(corstr: Any) -> None:
    if not (isinstance(corstr, str) and corstr.strip().lower() == "independence"):
        raise CalmsmError(
            f"corstr={corstr!r} is not available; use 'independence'. Any other working "
            "correlation mixes a row's weight with the residuals of later visits, whose treatment "
            "it does not adjust for, and so biases an MSM with time-varying weights. The standard "
            "errors already allow for any correlation within a patient."
        )
