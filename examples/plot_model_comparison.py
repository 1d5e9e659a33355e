"""
Which models are really better?
===============================

Six regressors predict the progress of diabetes. One of them has the lowest cross-validated error,
but the data may not be able to tell it from the next few.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Lasso, LinearRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor

from skwy.model_selection import ModelComparison

models = {
    "mean only": DummyRegressor(),
    "least squares": LinearRegression(),
    "light ridge": Ridge(0.01),
    "heavy ridge": Ridge(5.0),
    "lasso": Lasso(0.1),
    "5 neighbours": KNeighborsRegressor(5),
}
comparison = ModelComparison(models, cv=KFold(10, shuffle=True, random_state=0), random_state=0)
comparison.fit(*load_diabetes(return_X_y=True))
print(comparison.summary()[["estimate", "stderr", "adjusted_pvalue"]].round(3).to_string())

# %%
# All 15 pairs form one family. The best set holds the models that lose no comparison. Within it,
# choose by cost or simplicity. The tests are about these fits on these folds: see
# :doc:`/model_selection` for what that leaves out.

print(comparison.best_set_)

errors = comparison.losses_.mean().sort_values(ascending=False)
best = errors.index.isin(comparison.best_set_)
_, ax = plt.subplots(figsize=(7.2, 2.8), layout="constrained")
ax.plot(errors[~best], errors.index[~best], "o", color="0.6", label="beaten by another")
ax.plot(errors[best], errors.index[best], "o", color="#d55e00", label="in the best set")
ax.set_xlabel("mean squared error, out of fold")
ax.legend()
plt.show()
