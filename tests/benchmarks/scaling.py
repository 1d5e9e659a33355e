"""How time and memory grow, the memory limits, and whether a second worker ever costs time.

Each function yields the rows of a table, the header first.
"""

import skwy
from tests.benchmarks.harness import DRAWS, megabytes, seconds
from tests.benchmarks.lazy import databases
from tests.benchmarks.workloads import clustered_trial, experiment, features, fitting, wellness


def regression(rows=5000, hypotheses=10, draws=DRAWS, **options):
    model, frame = clustered_trial(rows, n_outcomes=hypotheses, n_controls=1)
    return fitting(model.set_params(cluster=None), None, frame, n_resamples=draws, **options)


def screening(rows=200, hypotheses=2000, draws=DRAWS, **options):
    return fitting(None, None, *features(rows, hypotheses), n_resamples=draws, **options)


def ab_test(rows=20_000, hypotheses=10, draws=DRAWS, resampler=None, **options):
    data = experiment(rows, hypotheses)
    return fitting(skwy.MeanDifference("x0"), resampler, *data, n_resamples=draws, **options)


def growth():
    yield "work", "time", "memory", "10 × rows", "10 × hypotheses", "10 × draws"
    for work, make, sizes in [
        ("regression, 5,000 × 10", regression, {"rows": 5000, "hypotheses": 10, "draws": DRAWS}),
        ("features, 200 × 2,000", screening, {"rows": 200, "hypotheses": 2000, "draws": DRAWS}),
        ("A/B test, 20,000 × 10", ab_test, {"rows": 20_000, "hypotheses": 10, "draws": DRAWS}),
    ]:
        base = _cost(make(**sizes))
        larger = (_cost(make(**sizes | {name: 10 * size})) for name, size in sizes.items())
        yield work, *_shown(base), *(_factors(cost, base) for cost in larger)


def users():
    yield "1,000,000 users × 20 metrics", "time", "memory", "10 × users"
    for work, options in [
        ("bootstrap, 1,000 draws", {"draws": 1000}),
        ("multiplier, 9,999 draws", {"resampler": skwy.MultiplierBootstrap()}),
    ]:
        base, larger = (_cost(ab_test(rows, 20, **options)) for rows in (10**6, 10**7))
        yield work, *_shown(base), _factors(larger, base)


def memory():
    yield "work", "peak memory", "limit"
    wide, _ = dense = features(200, 100_000)
    yield _within(
        "200 × 100,000, X included",
        wide.nbytes / 1e6 + megabytes(fitting(None, None, *dense)),
        3 * wide.nbytes / 1e6 + 300,
    )
    yield _within(
        "10,000 × 100,000, 0.1% dense",
        megabytes(fitting(None, None, *features(10_000, 100_000, 0.001))),
        1000,
    )
    few, many = (megabytes(ab_test(500_000, 2, draws, n_jobs=1)) for draws in (99, DRAWS))
    yield _within("500,000 rows: 9,999 draws, against 99 and a tenth", many, 1.1 * few)
    model, frame = wellness("QJE table A.4g")
    few, many = (megabytes(fitting(model, None, frame, n_resamples=n)) for n in (DRAWS, 99_999))
    yield _within("health family: 99,999 draws, against 9,999 and a tenth", many, 1.1 * few)


def workers():
    yield "work", "one worker", "two workers", "ratio (at most 1.1)"
    for work, make, sizes in [
        ("regression, 30 × 2, 999 draws", regression, (30, 2, 999)),
        ("regression, 100 × 10", regression, (100, 10)),
        ("regression, 5,000 × 10", regression, (5000, 10)),
        ("features, 38 × 3,051", screening, (38, 3051)),
        ("features, 2,000 × 2,000", screening, (2000, 2000)),
        ("A/B test, 200 × 3", ab_test, (200, 3)),
        ("A/B test, 20,000 × 10", ab_test, (20_000, 10)),
    ]:
        one, two = seconds(*(make(*sizes, n_jobs=n) for n in (1, 2)))
        yield work, f"{one:.3g} s", f"{two:.3g} s", f"{two / one:.2f}"


def _cost(call):
    return *seconds(call), megabytes(call)


def _shown(cost):
    return f"{cost[0]:.3g} s", f"{cost[1]:,.0f} MB"


def _factors(cost, base):
    return f"time × {cost[0] / base[0]:.1f}, memory × {cost[1] / base[1]:.1f}"


def _within(work, used, limit):
    return work, f"{used:,.0f} MB", f"{limit:,.0f} MB" + ("" if used <= limit else " (missed)")


TABLES = {table.__name__: table for table in (growth, users, memory, workers, databases)}
