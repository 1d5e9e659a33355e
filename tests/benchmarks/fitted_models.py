"""A joint adjustment of fitted models, beside the fits alone."""

import numpy as np
import pandas as pd

import skwy
from tests.benchmarks.harness import Race, race
from tests.benchmarks.workloads import fitting


@race
def logits():
    import statsmodels.formula.api as smf

    rng, outcomes = np.random.default_rng(0), [f"y{j}" for j in range(10)]
    frame = pd.DataFrame(rng.normal(size=(5000, 3)), columns=["age", "income", "score"])
    frame["treat"] = rng.integers(2, size=5000)
    latent = frame[["age"]].to_numpy() + rng.normal(size=(5000, 1)) + rng.logistic(size=(5000, 10))
    frame[outcomes] = (latent > 0).astype(int)

    def logit(outcome):
        formula = f"{outcome} ~ treat + age + income + score"
        return lambda X, y: smf.logit(formula, X).fit(disp=False)

    models = [skwy.FittedModel(logit(outcome), "treat") for outcome in outcomes]
    return Race(
        "ten logits on 5,000 rows, multiplier",
        fitting(models, skwy.MultiplierBootstrap(), frame),
        "fitting them once",
        [lambda: [model.fit(frame, None) for model in models]],
        1 / 2,
    )
