"""
An A/B test with three arms
===========================

Two variants meet a control on four skewed metrics and a click rate, among 30,000 simulated users.
The first variant lifts ``metric_0`` by 10%. The second lifts the click rate by 12%, but costs 8% of
``metric_3``. The ten comparisons are one family.
"""

import matplotlib.pyplot as plt
from matplotlib.ticker import PercentFormatter

from skwy import MeanDifference, RatioDifference, WestfallYoung
from skwy.datasets import make_experiment

data = make_experiment(
    30_000,
    n_metrics=4,
    n_arms=3,
    lift=[[0.1, 0, 0, 0], [0, 0, 0, -0.08]],
    ratio_lift=[0, 0.12],
    random_state=1,
)

# %%
# ``covariates`` are each metric's values before the experiment, which CUPED uses to narrow the
# intervals. ``relative=True`` reports lifts, so that all metrics share a scale.

family = {
    "mean": MeanDifference("variant", data.metrics, covariates=data.covariates, relative=True),
    "click rate": RatioDifference("variant", {"ctr": ("clicks", "views")}, relative=True),
}
test = WestfallYoung(family, n_resamples=1999, random_state=0).fit(data.frame)

table = test.summary(details=True)
print(table[["estimate", "lower", "upper", "adjusted_pvalue", "rejected"]].round(3).to_string())

ax = test.plot()
ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
ax.set_xlabel("lift, with simultaneous 95% interval")
plt.show()

# %%
# A platform can store the table as it is.

print(table.head(1).to_json(orient="index", double_precision=15, indent=2))
