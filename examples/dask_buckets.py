"""
An experiment that does not fit in memory
=========================================

Dask sums Parquet files into 2,000 buckets of users for each arm, and skwy tests the buckets. A mean
is a sum over a count, so ``RatioDifference`` gives the same estimates from buckets as from users.
The buckets are independent, so the standard errors are nearly the same too.

The script writes its own files to a temporary folder. It needs ``pip install "dask[dataframe]"``.
"""

import tempfile

import dask.dataframe as dd
import pandas as pd

from skwy import RatioDifference, WestfallYoung
from skwy.datasets import make_experiment

N_BUCKETS = 2000
SUMS = ["metric_0", "metric_1", "clicks", "views"]
RATIOS = {
    "metric_0": ("metric_0", "users"),
    "metric_1": ("metric_1", "users"),
    "ctr": ("clicks", "views"),
}


def write_users(folder, n_files=4, n_users=50_000):
    """Stand in for a warehouse's export, with one row a user."""
    for number in range(n_files):
        users = make_experiment(
            n_users, n_metrics=2, n_arms=3, lift=[[0.05, 0], [0, 0]], random_state=number
        ).frame
        users["user_id"] = number * n_users + users.index
        users.to_parquet(f"{folder}/part-{number}.parquet")


def with_buckets(users):
    """A bucket depends on the user's id alone, never on what the user did."""
    bucket = pd.util.hash_pandas_object(users["user_id"], index=False) % N_BUCKETS
    return users.assign(bucket=bucket, users=1)


def sum_into_buckets(folder):
    users = dd.read_parquet(folder, columns=["user_id", "variant", *SUMS])
    buckets = users.map_partitions(with_buckets).groupby(["variant", "bucket"], observed=True)
    # The same order of rows on every run, so that a seed gives the same draws.
    return buckets[[*SUMS, "users"]].sum().compute().sort_index().reset_index()


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_users(folder)
        buckets = sum_into_buckets(folder)
    print(f"{buckets['users'].sum():,} users in {len(buckets):,} buckets")
    test = WestfallYoung(RatioDifference("variant", RATIOS), random_state=0).fit(buckets)
    print(test.summary()[["estimate", "stderr", "pvalue", "adjusted_pvalue"]].round(4).to_string())


if __name__ == "__main__":
    main()
