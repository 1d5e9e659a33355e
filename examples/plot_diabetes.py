"""
Eight measurements, one question
================================

Do the body and blood measurements of 442 diabetes patients differ by sex, given age? That is eight
regressions, so eight chances of a false finding. The data ship with scikit-learn, and come from
Efron, Hastie, Johnstone and Tibshirani (2004).
"""

from importlib.util import find_spec

from sklearn.datasets import load_diabetes

from skwy import Regression, WestfallYoung

data = load_diabetes(as_frame=True, scaled=False).data
measurements = data.drop(columns=["sex", "age"])

test = WestfallYoung(Regression("sex", controls=["age"]), random_state=0)
test.fit(data[["sex", "age"]], measurements)

table = test.summary(compare=["holm"])
columns = ["estimate", "stderr", "pvalue", "adjusted_pvalue", "holm", "rejected"]
print(table[columns].round(3).to_string())

# %%
# On their own, ``s2`` (LDL) and ``s5`` (triglycerides) have p-values below 0.05. Neither survives
# the adjustment. Westfall-Young puts them at about 0.07, and Holm, which cannot use the correlation
# between the measurements, at 0.098.
#
# For the picture, divide each measurement by its standard deviation, so that all eight share an
# axis. That changes no p-value.

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    test.fit(data[["sex", "age"]], measurements / measurements.std())
    ax = test.plot()
    ax.set_xlabel("difference by sex in standard deviations, with simultaneous 95% interval")
    plt.show()
