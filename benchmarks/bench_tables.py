"""Tables, against pandas."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xdims
from benchmarks.harness import compare


def table(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    measures = {f"x{i}": rng.normal(size=rows).round(6) for i in range(9)}
    states = rng.choice(["run", "rest", "groom"], rows)
    labels = {
        "count": rng.integers(0, 500, rows),
        "state": states,
    }
    return pd.DataFrame({"time": np.arange(rows) / 100, **measures, **labels})


def same(ours: xr.Dataset, theirs: pd.DataFrame) -> None:
    for name, column in theirs.items():
        np.testing.assert_array_equal(ours[name], column)


def run(folder: Path) -> None:
    long, short = table(500_000), table(30_000)
    long.to_csv(clean := folder / "clean.csv", index=False)
    long.to_csv(german := folder / "german.csv", index=False, sep=";", decimal=",")
    long.to_parquet(parquet := folder / "a.parquet")
    short.to_excel(book := folder / "a.xlsx", index=False)
    for title, path, rivals, most in [
        ("a CSV of 500,000 × 12", clean, {"`read_csv`": lambda: pd.read_csv(clean)}, 2),
        (
            "it with semicolons and decimal commas",
            german,
            {"`read_csv`": lambda: pd.read_csv(german, sep=";", decimal=",")},
            3,
        ),
        ("it as Parquet", parquet, {"`read_parquet`": lambda: pd.read_parquet(parquet)}, 1.5),
        (
            "an xlsx of 30,000 × 12",
            book,
            {"`read_excel` with calamine": lambda: pd.read_excel(book, engine="calamine")},
            1.5,
        ),
    ]:
        compare(f"Open {title}", lambda p=path: xdims.open(p), rivals, goal=1 / most, agree=same)
