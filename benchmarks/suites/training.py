"""`with_ngmres` against the optimizer that it wraps, with default options, in float32.

Work counts an update as 1 and a call of `value_fn` as 1/2. The tuned learning rate is the one
on a half-decade grid with the lowest final loss for the plain optimizer; the cautious rate is a
tenth of it. Figures are medians over 5 seeds, or 21 with minibatches.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from sklearn.datasets import load_digits

import jax_ngmres as ng
from benchmarks.common import best_time, geometric_mean, print_setting, print_table
from benchmarks.problems import models

STEPS, BATCH = 1000, 64
RATES = 10 ** np.arange(-3.5, 1.1, 0.5)
OPTIMIZERS = {
    "SGD": optax.sgd,
    "momentum": functools.partial(optax.sgd, momentum=0.9),
    "Adam": optax.adam,
}


class Task(NamedTuple):
    name: str
    loss: Callable[..., Array]
    widths: tuple[int, ...]
    data: tuple[Array, ...]
    held_out: tuple[Array, Array] | None


def tasks() -> list[Task]:
    x, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(x))
    train, test = (
        (jnp.asarray(x[i] / 16), jnp.asarray(labels[i])) for i in np.split(order, [1400])
    )
    return [
        Task("softmax", models.classifier_loss, (64, 10), train, test),
        Task("MLP", models.classifier_loss, (64, 32, 10), train, test),
        Task("PINN", models.poisson_loss, (1, 16, 16, 1), (jnp.linspace(-1, 1, 128),), None),
    ]


@functools.partial(jax.jit, static_argnames=("loss", "optimizer", "mode", "minibatch"))
def train(
    params: Any,
    data: Any,
    rate: float,
    seed: int,
    loss: Any,
    optimizer: str,
    mode: str,
    minibatch: bool,
) -> tuple[Any, Array, Array, Array]:
    """The parameters after `STEPS` of work and their full loss; each step's loss and work."""
    opt = OPTIMIZERS[optimizer](rate)
    opt = opt if mode == "plain" else ng.with_ngmres(opt)

    def step(carry: Any, index: Array) -> tuple[Any, Any]:
        params, state, last = carry
        rows = jax.random.randint(
            jax.random.fold_in(jax.random.key(seed), index), BATCH, 0, len(data[0])
        )
        batch = tuple(array[rows] for array in data) if minibatch else data
        value, grad = jax.value_and_grad(loss)(params, batch)
        work = index + getattr(state, "num_evals", 0) / 2
        extras = {"value_fn": loss, "data": batch} if mode == "value_fn" else {}
        updates, state = opt.update(grad, state, params, **extras)
        params = optax.apply_updates(params, updates)
        last = jax.tree.map(lambda new, old: jnp.where(work < STEPS, new, old), params, last)
        return (params, state, last), (value, work)

    (_, _, last), (values, work) = lax.scan(
        step, (params, opt.init(params), params), jnp.arange(STEPS)
    )
    return last, loss(last, data), values, work


def compare(task: Task, optimizer: str, minibatch: bool, seeds: int) -> Iterator[list[Any]]:
    def runs(rate: float, mode: str, count: int = seeds) -> list[Any]:
        setting = task.loss, optimizer, mode, minibatch
        return [
            train(models.layers(s, task.widths), task.data, rate, s, *setting) for s in range(count)
        ]

    def final(results: list[Any]) -> np.ndarray:
        return np.nan_to_num([float(result[1]) for result in results], nan=np.inf)

    def accuracy(results: list[Any]) -> float:
        if task.held_out is None:
            return np.nan
        x, labels = task.held_out
        return float(
            np.median([np.mean(models.network(r[0], x).argmax(1) == labels) for r in results])
        )

    tuned = float(min(RATES, key=lambda rate: final(runs(float(rate), "plain", 2)).max()))
    for label, rate in (("cautious", tuned / 10), ("tuned", tuned)):
        plain = runs(rate, "plain")
        row: list[Any] = [
            task.name,
            optimizer,
            f"{label} {rate:.2g}",
            float(np.median(final(plain))),
        ]
        row += [accuracy(plain)] if minibatch else []
        for mode in ("value_fn", "gradients only"):
            wrapped = runs(rate, mode)
            row.append(float(np.median(final(wrapped) / final(plain))))
            if minibatch:
                row.append(accuracy(wrapped))
            else:
                row.append(float(np.median(list(map(work_ratio, wrapped, final(plain))))))
        yield row


def work_ratio(result: Any, target: float) -> float:
    """Work to first reach `target`, over the plain run's. A miss counts as twice that."""
    reached = np.flatnonzero(np.asarray(result[2]) <= target)
    return float(result[3][reached[0]]) / STEPS if reached.size else 2.0


def report(header: list[str], minibatch: bool, seeds: int) -> None:
    """A row for each setting, and then their geometric means."""
    chosen = itertools.product(tasks()[: 1 if seeds == 1 else None], OPTIMIZERS)
    rows = [row for task, name in chosen for row in compare(task, name, minibatch, seeds)]
    print_table(["task", "optimizer", "rate", "plain loss", *header], rows)

    groups = {"all": rows}
    for row in rows:
        groups.setdefault(f"{row[0]}, {row[2].split()[0]}", []).append(row)
    means = (
        [title, *map(geometric_mean, list(zip(*group, strict=True))[4:])]
        for title, group in groups.items()
    )
    print_table(["task, rate", *header], means)


def overhead() -> Iterator[list[Any]]:
    task = tasks()[1]
    for minibatch in (False, True):
        start = models.layers(0, task.widths)
        row: list[Any] = ["minibatch" if minibatch else "full batch"]
        for mode in ("plain", "value_fn", "gradients only"):
            run = functools.partial(
                train, start, task.data, 1e-3, 0, task.loss, "Adam", mode, minibatch
            )
            run()
            row.append(1e6 * best_time(run, 2) / STEPS)
        yield row


def main(quick: bool, plots: bool) -> None:
    print_setting("scikit-learn")
    print("Full batch: ratios to the plain optimizer, with `value_fn` and with gradients only\n")
    report(["loss", "work", "loss, g. only", "work, g. only"], False, 1 if quick else 5)
    print("Minibatch: loss ratios and held-out accuracy\n")
    columns = ["plain accuracy", "loss", "accuracy", "loss, g. only", "accuracy, g. only"]
    report(columns, True, 1 if quick else 21)
    print_table(["µs a step, MLP with Adam", "plain", "value_fn", "gradients only"], overhead())
