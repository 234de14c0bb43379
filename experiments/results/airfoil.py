"""BayesianRegressor against least squares and bde, on the airfoil split of bde's paper.

python -m experiments.results.airfoil airfoil.csv --bde-python bde-env/bin/python

The file has a header, and the target in its last column. bde pins an old BlackJAX, so it gets an
environment of its own:

python -m venv bde-env && bde-env/bin/pip install sklearn-contrib-bde

Scores are in units of the training targets' standard deviation. The NLL is that of one Gaussian
with the predicted mean and standard deviation. Times are CPU seconds for fit and predict, on one
core, with any compiling included.
"""

import argparse
import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split

SHORT_EPOCHS = 6000

Prediction = tuple[np.ndarray, np.ndarray]  # means and standard deviations


def least_squares(x: np.ndarray, y: np.ndarray, x_test: np.ndarray) -> Prediction:
    fit = LinearRegression().fit(x, y)
    return fit.predict(x_test), np.std(y - fit.predict(x))


def ours(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, **options: int | None) -> Prediction:
    from bdl.sklearn import BayesianRegressor  # bde's environment has no bdl

    return BayesianRegressor(**options).fit(x, y).predict(x_test, return_std=True)


def bde(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, *, seed: int, warm_up: int) -> Prediction:
    """The settings of its paper, except for the warm-up, which there has 50,000 steps."""
    from bde import BdeRegressor

    regressor = BdeRegressor(
        n_members=10,
        hidden_layers=[16] * 4,
        epochs=1000,
        patience=20,
        warmup_steps=warm_up,
        n_samples=1000,
        n_thinning=10,
        seed=seed,
    )
    mean, std = regressor.fit(x, y).predict(x_test, mean_and_std=True)
    return np.asarray(mean), np.asarray(std)


def report(name: str, method: Callable[..., Prediction], table: np.ndarray) -> None:
    train, test = train_test_split(table, test_size=0.2, random_state=0)
    train, test = ((part - train.mean(0)) / train.std(0) for part in (train, test))
    start = time.process_time()
    mean, std = method(train[:, :-1], train[:, -1], test[:, :-1])
    seconds = time.process_time() - start
    rmse = np.sqrt(np.mean((mean - test[:, -1]) ** 2))
    nll = -stats.norm.logpdf(test[:, -1], mean, std).mean()
    print(f"{name:<32} RMSE {rmse:.4f}  NLL {nll:6.3f}  {seconds:4.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("csv", help="the airfoil self-noise data")
    parser.add_argument("--bde-python", help="an interpreter that has sklearn-contrib-bde")
    parser.add_argument("--bde-warm-up", type=int, default=8000, help="its warm-up steps")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only-bde", action="store_true", help="run bde in this interpreter")
    args = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):  # idle threads that spin would count as CPU time
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    table = np.loadtxt(args.csv, delimiter=",", skiprows=1)
    if args.only_bde:
        method = functools.partial(bde, seed=args.seed, warm_up=args.bde_warm_up)
        report(f"bde, {args.bde_warm_up} warm-up steps", method, table)
        return

    from experiments._timing import print_machine

    print_machine()
    report("least squares", least_squares, table)
    for name, epochs in (("defaults", None), (f"epochs={SHORT_EPOCHS}", SHORT_EPOCHS)):
        method = functools.partial(ours, random_state=args.seed, epochs=epochs)
        report(f"BayesianRegressor, {name}", method, table)
    if args.bde_python is None:
        print("bde was left out: --help says how to install it")
    else:
        subprocess.run([args.bde_python, __file__, *sys.argv[1:], "--only-bde"], check=True)


if __name__ == "__main__":
    main()
