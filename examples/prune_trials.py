"""Tune with Optuna, and stop the trials that are not worth finishing.

pip install optuna
python examples/prune_trials.py
"""

import time
from concurrent.futures import wait

import optuna

import broker


def train(rate: float, epochs: int = 12) -> float:
    """Gradient descent on a parabola, at the pace of real training."""
    weight = 1.0
    for epoch in range(epochs):
        weight -= rate * 2 * weight
        broker.progress(epoch / epochs, epoch=epoch, loss=weight**2)
        time.sleep(0.4)
    return weight**2


def objective(trial: optuna.Trial) -> float:
    future, reported = client.submit(train, trial.suggest_float("rate", 0.001, 2, log=True)), -1
    while wait([future], 0.2).not_done:
        if (seen := future.progress()) and seen["epoch"] > reported:
            trial.report(seen["loss"], reported := seen["epoch"])
            if trial.should_prune():
                future.cancel(force=True)
                raise optuna.TrialPruned
    return future.result()


if __name__ == "__main__":
    # Progress may skip epochs, so the pruner must not need every trial to report the same ones.
    study = optuna.create_study(pruner=optuna.pruners.SuccessiveHalvingPruner(min_resource=2))
    for rate in (0.3, 1.5, 0.002):
        study.enqueue_trial({"rate": rate})
    with broker.Client() as client:
        study.optimize(objective, n_trials=3)
    for trial in study.trials:
        print(f"rate {trial.params['rate']}: {trial.state.name.lower()}")
