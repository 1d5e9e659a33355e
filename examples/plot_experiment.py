"""
An experiment from plan to report
=================================

A shop tests a new checkout. It should raise revenue without making pages slower or refunds more
costly, and only then do the secondary metrics count. Each day's users land in a Parquet file, and
stay there: DuckDB sums them, and skwy sees only the sums.
"""

import json
import tempfile
from pathlib import Path

import duckdb
import matplotlib.pyplot as plt

from skwy import (
    Gatekeeper,
    MeanDifference,
    PowerAnalysis,
    SampleRatio,
    SequentialMonitoring,
    WestfallYoung,
)
from skwy.datasets import make_experiment

METRICS = ["revenue", "orders", "latency", "refunds", "visits", "reviews"]
N_DAYS = 28


def simulate_users(n_users, lifts, seed):
    """One row a user, whose metrics are final once the row is written."""
    data = make_experiment(n_users, n_metrics=6, lift=lifts, skew=0.5, random_state=seed)
    return data.frame.rename(columns=dict(zip(data.metrics, METRICS, strict=True)))


# %%
# The analysis
# ------------
# It is fixed before the start. Revenue has three quarters of the primary stage's level. Rejecting a
# guardrail shows that its metric rose by less than 3%.


def stage(metrics, weights=None, **settings):
    lifts = MeanDifference("variant", metrics, relative=True, **settings)
    monitoring = SequentialMonitoring(horizon=1)  # until the plan gives one
    return WestfallYoung(
        lifts, monitoring, n_resamples=3999, hypothesis_weights=weights, random_state=0
    )


stages = {
    "primary": stage(["revenue", "orders"], weights={"revenue": 3}, alternative="greater"),
    "guardrails": stage(["latency", "refunds"], null=0.03, alternative="less"),
    "secondary": stage(["visits", "reviews"]),
}

# %%
# The plan
# --------
# Last month's users, split at random, give the variances and correlations. To ship, the primary
# metrics must show their hoped-for lifts, and the guardrails must pass when nothing has changed.
# With 90% power for each of the two stages, both succeed at least 80% of the time.

past = simulate_users(20_000, lifts=0.0, seed=0)
hoped_for = {"primary": {"revenue": 0.03, "orders": 0.04}, "guardrails": {}}
plans = {name: PowerAnalysis(stages[name], random_state=0).fit(past) for name in hoped_for}
sizes = {name: plans[name].sample_size(hoped_for[name], 0.9, require="all") for name in plans}
horizon = max(sizes.values())
print(sizes)

plans["primary"].plot(hoped_for["primary"])
plt.show()

# %%
# Daily looks
# -----------
# The sample ratio is checked first. The experiment stops on the first day on which it can ship.

gates = Gatekeeper([(name, s.set_params(resampler__horizon=horizon)) for name, s in stages.items()])
check = SampleRatio("variant", {"control": 0.5, "arm_1": 0.5})
folder = tempfile.TemporaryDirectory()
database = duckdb.connect()

for day in range(1, N_DAYS + 1):
    today = simulate_users(horizon // N_DAYS, lifts=[0.05, 0.05, 0, 0, 0.04, 0], seed=day)
    database.from_df(today).write_parquet(str(Path(folder.name, f"day_{day}.parquet")))

    users = database.read_parquet(str(Path(folder.name, "day_*.parquet")))
    sample_ratio = check(users).pvalue
    if sample_ratio < 0.001:
        raise RuntimeError("The arms are not of their planned sizes: users are being lost.")
    table = gates.fit(users).summary(details=True)
    print(f"day {day:2}: {', '.join(table.index[table.rejected]) or 'nothing yet'}")
    can_ship = bool(table.rejected[table.stage != "secondary"].all())
    if can_ship:
        break

dict(gates.stages_)["primary"].plot("monitoring")
plt.show()

# %%
# The report
# ----------
# The intervals allow for all the looks, and those of each stage cover together. They belong to the
# single-step test, so stepping down may reject a null that lies just inside one.

columns = ["stage", "estimate", "lower", "upper", "adjusted_pvalue", "rejected"]
print(table[columns].round(4).to_string())

report = {
    "day": day,
    "horizon": horizon,
    "ship": can_ship,
    "sample_ratio_pvalue": sample_ratio,
    "metrics": json.loads(table.to_json(orient="index", double_precision=15)),
    "warnings": gates.warnings_.to_dict("records"),
}
path = Path(folder.name, "report.json")
path.write_text(json.dumps(report, indent=2, allow_nan=False), encoding="utf-8")
print(*path.read_text(encoding="utf-8").splitlines()[:14], "...", sep="\n")

database.close()
folder.cleanup()
