"""One-bit matrix completion beside tuned logistic factors: python benchmarks/ratings.py"""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from measure import once, print_machine, print_table, seconds
from scipy import optimize, sparse, special

import jorka
from jorka import operators, priors


class Votes(NamedTuple):
    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    signs: np.ndarray

    @property
    def sampling(self) -> operators.Operator:
        return operators.entry_sampling(self.shape, self.rows, self.columns)

    @property
    def system(self) -> jorka.System:
        return jorka.one_bit(self.sampling, self.signs, 0.0)

    def split(self, seed: int) -> tuple["Votes", "Votes"]:
        """Four fifths, and the fifth that is held out."""
        held = np.random.default_rng(seed).permutation(len(self.rows)) < len(self.rows) // 5
        seen, unseen = (
            Votes(self.shape, *(part[kept] for part in self[1:])) for kept in (~held, held)
        )
        return seen, unseen

    def right(self, scores: Any) -> float:
        """The share of the signs that a whole matrix of scores gets right."""
        scores = np.reshape(scores, self.shape)[self.rows, self.columns]
        return float(np.mean((scores > 0) == (self.signs > 0)))

    def miscalibration(self, chances: Any) -> float:
        """The mean gap between the stated and the true share of +1, over ten bins."""
        bins = np.minimum(10 * np.asarray(chances), 9).astype(int)
        return np.abs(np.bincount(bins, chances - (self.signs > 0))).sum() / len(bins)


def simulated(
    seed: int, rank: int, shape: tuple[int, int] = (1000, 1700), count: int = 125_000
) -> Votes:
    """Biases, factors and noise of like size; rows and columns have log-normal popularity."""
    rng = np.random.default_rng(seed)
    popularity = np.outer(rng.lognormal(0, 1, shape[0]), rng.lognormal(0, 1.4, shape[1])).ravel()
    seen = np.argpartition(rng.exponential(size=popularity.size) / popularity, count)[:count]
    X = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])) / rank**0.5
    X += 0.2 + 0.5 * rng.normal(size=(shape[0], 1)) + 0.5 * rng.normal(size=shape[1])
    signs = np.where(X.ravel()[seen] + rng.normal(size=count) > 0, 1, -1)
    return Votes(shape, *np.divmod(seen, shape[1]), signs)


def logistic_factors(votes: Votes, rank: int, penalty: float) -> np.ndarray:
    """L-BFGS-B on the penalised logistic loss, with float32 products."""
    (height, width), order = votes.shape, np.lexsort((votes.columns, votes.rows))
    rows, columns, signs = (part[order] for part in votes[1:])
    signs = signs.astype(np.float32)
    slopes = sparse.csr_array((signs, (rows, columns)), votes.shape)

    def sides(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, right = np.split(x[1:].reshape(-1, rank + 1).astype(np.float32), [height])
        return np.c_[left, left[:, :1] * 0 + 1], np.c_[
            right[:, :-1], right[:, :1] * 0 + 1, right[:, -1:]
        ]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        left, right = sides(x)
        margins = signs * (
            np.einsum("ij,ij->i", left.take(rows, 0), right.take(columns, 0)) + np.float32(x[0])
        )
        wrong = special.expit(-margins)
        slopes.data = -signs * wrong
        of_rows, of_columns = (slopes @ right)[:, :-1], np.delete(slopes.T @ left, rank, 1)
        gradient = np.r_[slopes.data.sum(), of_rows.ravel(), of_columns.ravel()]
        loss = -np.log1p(-np.minimum(wrong, 1 - 1e-7)).sum(dtype=float)
        return loss + penalty * x[1:] @ x[1:] / 2, gradient + penalty * np.r_[0, x[1:]]

    start = 0.1 * np.random.default_rng(0).normal(size=1 + (height + width) * (rank + 1))
    x = optimize.fmin_l_bfgs_b(objective, start, factr=1e10)[0]
    left, right = sides(x)
    return left @ right.T + x[0]


def tuned(seen: Votes, unseen: Votes, ranks: Any, penalties: Any) -> tuple[float, int, float]:
    """The best share on the held-out bits, with its rank and penalty."""
    grid = itertools.product(ranks, penalties)
    return max((unseen.right(logistic_factors(seen, *pair)), *pair) for pair in grid)


def completed(votes: Votes) -> jorka.Posterior:
    return jorka.posterior(votes.system, prior=priors.low_rank(votes.shape, biases=True))


def row(rank: int, seed: int) -> list[Any]:
    seen, unseen = simulated(100 * seed + rank, rank).split(seed)
    first = once(lambda: completed(seen))
    found = jax.block_until_ready(completed(seen))
    best, *options = tuned(seen, unseen, {rank, rank + 2}, (1, 2, 4, 7))

    times = seconds(
        {"ours": lambda: completed(seen), "peer": lambda: logistic_factors(seen, *options)},
        budget=0,
    )
    return [
        rank,
        found.prior.rank,
        f"{unseen.right(found.estimate.x):.2%}",
        f"{best:.2%}",
        f"{unseen.miscalibration(found.predict(unseen.sampling)):.3f}",
        f"{times['ours']:.2f} s",
        f"{times['ours'] / times['peer']:.1f}x",
        f"{first - times['ours']:.1f} s" if first > 2 * times["ours"] else "",
    ]


def rows(seed: int) -> Iterator[list[Any]]:
    return (row(rank, seed) for rank in range(1, 6))


if __name__ == "__main__":
    from threadpoolctl import threadpool_limits

    # The peer's vectors are too short for a second BLAS thread to help.
    threadpool_limits(1)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    print_machine()
    header = ["rank", "found", "right", "tuned logistic factors", "miscalibration", "time"]
    print_table(
        "ratings", [*header, "of one of their fits", "compile"], rows(parser.parse_args().seed)
    )
