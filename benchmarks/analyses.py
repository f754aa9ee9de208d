"""The analyses that the benchmarks repeat, all through the public interface."""

from typing import Any

import calmsm

PAPER_MSM = "y ~ cum(a0 - a1) + cum(a1)"
COX_MSM = "Surv(start, stop, death) ~ art"


def paper_weights(data: Any, dropout: bool = True, **options: Any) -> calmsm.Weights:
    return calmsm.fit_weights(
        data,
        id="id",
        time="visit",
        baseline=0,
        family="sequential",
        numerator="a ~ lag(a0) + lag(a1)",
        denominator="a ~ lag(a0) + lag(a1) + lag(x1) + lag(x2) + lag(x3) + lag(x4)",
        censoring="~ factor(visit) + a0 + a1 + x1 + x2 + x3 + x4" if dropout else None,
        **options,
    )


def hiv_weights(data: Any, **options: Any) -> calmsm.Weights:
    return calmsm.fit_weights(
        data,
        id="id",
        time="visit",
        event="death",
        assignment="initiation",
        numerator="art ~ ns(visit, 2)",
        denominator="art ~ ns(visit, 2) + sex + age + sqrt(cd4)",
        censoring="dropout ~ art + age + sqrt(cd4)",
        censoring_numerator="~ art",
        **options,
    )


def hers_fit(data: Any) -> tuple[calmsm.Weights, calmsm.MSMResults]:
    """Models of the size of those in the paper's application."""
    history = "factor(visit) + lag(therapy) + lag(therapy, 2)"
    now = "(sqrt(locf(cd4)) + log_rna) * therapy + sqrt(locf(cd4)):log_rna + symptoms"
    before = (
        "(lag(sqrt(locf(cd4))) + lag(log_rna)) * lag(therapy) "
        "+ lag(sqrt(locf(cd4))):lag(log_rna) + lag(symptoms) "
        "+ lag(sqrt(locf(cd4)), 2) + lag(log_rna, 2) + lag(symptoms, 2)"
    )
    fixed = "sqrt(first(cd4)) + first(log_rna) + first(therapy == 'ART') + site + race"
    weights = calmsm.fit_weights(
        data,
        id="id",
        time="visit",
        baseline=7,
        family="sequential",
        numerator=f"therapy ~ {history}",
        denominator=f"therapy ~ {history} + {before} + {fixed}",
        censoring=f"~ factor(visit) + {now} + lag(therapy) + lag(sqrt(locf(cd4))) "
        f"+ lag(log_rna) + lag(symptoms) + {fixed}",
    )
    stratum = "cut(at(cd4, 7), c(0, 199, 500, Inf))"
    exposure = "cum(therapy == 'ART', start=8) + cum(therapy == 'HAART', start=8)"
    baseline = "at(therapy, 7) + at(log_rna, 7) + at(symptoms, 7)"
    formula = f"cd4 ~ factor(visit) * {stratum} + {baseline} + {stratum}:({exposure})"
    return weights, calmsm.fit_msm(formula, weights, missing="drop")
