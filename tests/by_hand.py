"""Statistics worked out without calmsm, to set beside those that it prints and draws."""

import numpy as np
from scipy.stats import norm
from statsmodels.duration.survfunc import SurvfuncRight


def effective_size(weights):
    return weights.sum() ** 2 / (weights**2).sum()


def kaplan_meier(data, times, alpha):
    """By time: the risk of any event, and the ends of Greenwood's symmetric interval."""
    curve = SurvfuncRight(data["time"], data["status"] > 0)
    step = np.searchsorted(curve.surv_times, times, side="right")
    risk = 1 - np.append(1, curve.surv_prob)[step]
    reach = norm.ppf(1 - alpha / 2) * np.append(0, curve.surv_prob_se)[step]
    return np.column_stack([risk, risk - reach, risk + reach]).clip(0, 1)
