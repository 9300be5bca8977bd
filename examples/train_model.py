"""Train a model on a folder of CSV files, on volunteers that have neither pandas nor scikit-learn.

    pip install pandas scikit-learn matplotlib
    python examples/train_model.py [FOLDER] [--target COLUMN]

It needs a running broker with a volunteer: see `broker start`. Without a folder it makes up some houses.
Nothing is declared: the volunteers install this machine's versions of what the tasks import.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import cross_val_predict

from broker import Client, File


def read(file: Path, target: str) -> pd.DataFrame:
    table = pd.read_csv(file).select_dtypes("number")
    if target not in table:
        raise ValueError(f"{file.name} has no column of numbers named {target!r}; give --target")
    return table.dropna(subset=[target])


def train(tables: list[pd.DataFrame], target: str) -> dict:
    import joblib
    import matplotlib.pyplot as plt

    features = pd.concat(tables, ignore_index=True)
    actual = features.pop(target)
    model = RandomForestRegressor(40, min_samples_leaf=3, n_jobs=-1, random_state=0)
    predicted = cross_val_predict(model, features, actual, cv=3)
    joblib.dump(model.fit(features, actual), "model.joblib")

    figure, axes = plt.subplots(layout="constrained")
    axes.scatter(actual, predicted, s=6, alpha=0.5)
    axes.axline((actual.mean(), actual.mean()), slope=1, color="black", linewidth=1)
    axes.set(xlabel=f"Actual {target}", ylabel=f"Predicted {target}", title="Rows held out from training")
    figure.savefig("fit.png")
    error = float((actual - predicted).abs().mean())
    return {"rows": len(actual), "error": error, "files": [File("model.joblib"), File("fit.png")]}


def make_up_houses(folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    for town in range(4):
        random = np.random.default_rng(town)
        houses = pd.DataFrame({"area": random.uniform(30, 200, 300), "age": random.integers(0, 100, 300)})
        houses["price"] = 50 + 3 * houses.area - houses.age + random.normal(0, 15, 300)
        houses.round(1).to_csv(folder / f"town-{town}.csv", index=False)
    return folder


parser = argparse.ArgumentParser(description="Train a model on a folder of CSV files.")
parser.add_argument("folder", nargs="?", type=Path, help="CSV files with the same columns")
parser.add_argument("--target", default="price", help="the column to predict")
arguments = parser.parse_args()
paths = sorted((arguments.folder or make_up_houses(Path("houses"))).glob("*.csv"))
if not paths:
    parser.error(f"there are no CSV files in {arguments.folder}")

with Client() as client:
    tables = [client.submit(read, File(path), arguments.target) for path in paths]
    result = client.submit(train, tables, arguments.target).result()  # the futures stand for their results
    print(f"Trained on {result['rows']:,} rows of {len(paths)} files; mean error {result['error']:.1f}.")
    for file in result["files"]:
        file.save(file.name)
        print(f"Saved {file.name}, {file.size:,} bytes.")
