"""A joint analysis of treatment and dropout on the paper's simulated cohort."""

import calmsm

data = calmsm.datasets.simulate_paper(1000, dropout=True, seed=1)

weights = calmsm.fit_weights(
    data,
    id="id",
    time="visit",
    baseline=0,
    family="sequential",
    numerator="a ~ lag(a0) + lag(a1)",
    denominator="a ~ lag(a0) + lag(a1) + lag(x1) + lag(x2) + lag(x3) + lag(x4)",
    censoring="~ factor(visit) + a0 + a1 + x1 + x2 + x3 + x4",
)
print(weights.summary(), end="\n\n")

fit = calmsm.fit_msm("y ~ cum(a0 - a1) + cum(a1)", weights)
print(fit.summary(), end="\n\n")

print("Baseline treatment was randomised in this simulation. Estimates beside the true effects:")
for term, truth in data.attrs["truth"].items():
    print(f"  {term:<13} {fit.params[term]:6.2f}   true {truth:g}")
