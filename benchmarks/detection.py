"""Symbols and detections, beside exhaustive search: python benchmarks/detection.py [section ...]"""

import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measure import ROOT, Compiled, Rows, in_new_process, released, run_sections, seconds
from radio import normal, qam, signs_of

import jorka
from jorka import baselines, metrics, operators, priors

SNRS_DB = 0, 10, 20, 30
# Of chances that are given as about 10%, 50% and 90%, and as nearly certain.
BINS = (0.05, 0.15), (0.4, 0.6), (0.85, 0.95), (0.99, 1.0)


def noise_std_at(snr_db: float) -> float:
    """Of I and of Q, for each user's power at an antenna."""
    return (10 ** (-snr_db / 10) / 2) ** 0.5


def uplink(antennas: int, users: int, size: int, snr_db: int, trials: int) -> tuple[Any, ...]:
    """Rayleigh channels, their signs, and the places of the symbols that were sent."""
    rng = np.random.default_rng([antennas, users, size, snr_db])
    H, sent = normal(rng, trials, antennas, users), rng.integers(size, size=(trials, users))
    y = np.einsum("tau,tu->ta", H, qam(size)[sent])
    signs = signs_of(y + 2**0.5 * noise_std_at(snr_db) * normal(rng, *y.shape))
    return jnp.asarray(H), jnp.asarray(signs), sent


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None, None))
def probabilities(H: Any, signs: Any, values: Any, noise_std: float) -> Any:
    options = {"prior": priors.discrete(values), "noise_std": noise_std, "unit_norm": False}
    return jorka.posterior(jorka.one_bit(H, signs), **options).probabilities()


@jax.jit
def exhaustive(H: Any, signs: Any, values: Any, noise_std: float) -> Any:
    shape = (len(values),) * H.shape[-1]
    every = values[jnp.indices(shape).reshape(len(shape), -1).T]

    def one(given: Any) -> Any:
        y, signs = every @ given[0].T / noise_std, given[1]
        logs = sum(
            jax.scipy.special.log_ndtr(part(signs) * part(y)) for part in (jnp.real, jnp.imag)
        )
        weights = jax.nn.softmax(logs.sum(1)).reshape(shape)
        return jnp.stack(
            [weights.swapaxes(0, i).reshape(len(values), -1).sum(1) for i in range(len(shape))]
        )

    return jax.lax.map(one, (H, signs))


def right_among(chances: Any, happened: Any) -> list[str]:
    chosen = [happened[(chances >= low) & (chances <= high)] for low, high in BINS]
    return [f"{part.mean():.1%} of {len(part):,}" if len(part) else "" for part in chosen]


def against_exhaustive() -> Rows:
    yield ["antennas x users", *(f"{snr} dB" for snr in SNRS_DB), "worst total variation"]
    for antennas, users, size, trials in (
        *((8, 4, 4, 1000), (16, 4, 4, 2000), (16, 8, 4, 300), (32, 6, 4, 2000)),
        (32, 8, 4, 1000),
        *((64, 3, 16, 1000), (16, 4, 16, 200), (64, 2, 64, 500), (32, 3, 64, 60)),
    ):
        errors, variations = [], []
        for snr_db in SNRS_DB:
            H, signs, sent = uplink(antennas, users, size, snr_db, trials)
            given = H, signs, qam(size), noise_std_at(snr_db)
            ours, best = probabilities(*given), exhaustive(*given)
            errors.append(", ".join(str((p.argmax(-1) != sent).sum()) for p in (ours, best)))
            variations.append(abs(ours - best).sum(-1).mean() / 2)
        name = f"{antennas} x {users}, {size}-QAM, {sent.size:,} symbols"
        yield [name, *errors, f"{max(variations):.3f}"]


def beyond_exhaustive() -> Rows:
    yield ["16-QAM", *(f"{snr} dB" for snr in SNRS_DB), "right, of those given about 90%"]
    values = qam(16)
    for antennas, users in (128, 8), (64, 8), (256, 32):
        rates, chances, happened = [], [], []
        for snr_db in SNRS_DB:
            H, signs, sent = uplink(antennas, users, 16, snr_db, 8000 // users)
            found = np.asarray(probabilities(H, signs, values, noise_std_at(snr_db)))
            bussgang = functools.partial(baselines.bussgang, noise_std=noise_std_at(snr_db))
            linear = jax.lax.map(lambda given, f=bussgang: f(*given), (H, signs))
            # As a receiver would, it restores the power that the linear estimate takes away.
            estimates = values[found.argmax(-1)], linear / jnp.mean(abs(linear) ** 2) ** 0.5
            both = (metrics.symbol_error_rate(x, values[sent], values) for x in estimates)
            rates.append(", ".join(f"{rate:.2%}" for rate in both))
            chances.append(found.max(-1))
            happened.append(found.argmax(-1) == sent)
        yield [
            f"{antennas} x {users}",
            *rates,
            right_among(np.array(chances), np.array(happened))[2],
        ]


@jax.jit
def decisions(training: Any, received: Any, std: float, values: Any, pilots: Any) -> Any:
    options = {"prior": priors.gaussian(0.0, 1.0), "noise_std": std, "unit_norm": False}
    H = jax.vmap(lambda signs: jorka.recover(pilots, signs, **options))(training)
    widened = jnp.sqrt(std**2 + jnp.square(H.std).sum(1).mean() / 2)

    def detect(signs: Any, stated: Any) -> Any:
        options = {"prior": priors.discrete(values), "unit_norm": False} | stated
        found = jorka.posterior(jorka.one_bit(H.x, signs), **options)
        return found.probabilities().argmax(-1)

    ways = {"noise_std": jnp.stack([std, widened, std])}
    ways["A_std"] = jnp.stack([0 * H.std, 0 * H.std, H.std])
    return jax.vmap(jax.vmap(detect, (0, None)), (None, 0))(received, ways)


def estimated_channel() -> Rows:
    yield ["symbol error rate", *(f"{snr} dB" for snr in SNRS_DB)]
    for size, pilot_count, antennas in (4, 8, 32), (16, 32, 64):
        values, rng = qam(size), np.random.default_rng(0)
        pilots = np.exp(2j * np.pi * rng.random((pilot_count, 4)))

        rates = np.zeros((3, len(SNRS_DB)))
        channels = 300 if size == 4 else 60
        for _ in range(channels):
            H, sent = normal(rng, antennas, 4), rng.integers(size, size=(40, 4))
            clean = H @ pilots.T, values[sent] @ H.T
            noises = [2**0.5 * normal(rng, *y.shape) for y in clean]
            for place, std in enumerate(map(noise_std_at, SNRS_DB)):
                signs = [signs_of(y + std * noise) for y, noise in zip(clean, noises, strict=True)]
                rates[:, place] += (decisions(*signs, std, values, pilots) != sent).mean((1, 2))
        names = "the estimate trusted", "the noise widened by its mean error", "`A_std=`"
        for name, row in zip(names, rates / channels, strict=True):
            setting = f"{size}-QAM, {antennas} x 4, {pilot_count} pilots"
            yield [f"{setting}: {name}", *(f"{rate:.2%}" for rate in row)]


def cell_chances(frame: np.ndarray, rng: np.random.Generator, prior: priors.Prior) -> np.ndarray:
    """Of a range-Doppler map, from one dithered bit on I and one on Q."""
    reach = max(abs(frame.real).max(), abs(frame.imag).max())
    thresholds = rng.uniform(-reach, reach, (frame.size, 2)) @ [1, 1j]
    signs = signs_of(frame.ravel() - thresholds)
    system = jorka.one_bit(operators.subsampled_fourier(frame.shape), signs, thresholds)
    return np.asarray(jorka.posterior(system, prior=prior, shape=frame.shape).probabilities())


def radar_cells() -> Rows:
    yield ["targets in 64 x 64 cells", *(f"given {low:.0%} to {high:.0%}" for low, high in BINS)]
    rng = np.random.default_rng(0)
    for (name, count, spread_db), is_told in itertools.product(
        (("40 Rayleigh", 40, 0), ("120 Rayleigh", 120, 0), ("40, over 30 dB", 40, 30)),
        (False, True),
    ):
        chances, cells = [], np.zeros((200, 64 * 64), complex)
        for x in cells:
            sizes = 10 ** (-spread_db / 20 * rng.random(count))
            x[rng.choice(len(x), count, replace=False)] = sizes * normal(rng, count)
            frame = np.fft.fft2(x.reshape(64, 64), norm="ortho") + 0.05 * normal(rng, 64, 64)
            chances.append(cell_chances(frame, rng, priors.sparse(count if is_told else "auto")))
        prior = f"`sparse({count if is_told else ''})`"
        yield [f"{name}, {prior}", *right_among(np.ravel(chances), cells.ravel() != 0)]


TIMED = [
    (*size, snr) for size in ((16, 4), (32, 8), (64, 8), (128, 8), (64, 16)) for snr in (0, 10, 30)
]


def microseconds() -> list[float]:
    """For each vector of QPSK symbols, in a batch of 512."""
    prior, runs = priors.discrete(qam(4)), {}

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, None))
    def detect(H: Any, signs: Any, std: float) -> Any:
        return jorka.recover(H, signs, prior=prior, noise_std=std, unit_norm=False)[:2]

    for antennas, users, snr_db in TIMED:
        given = *uplink(antennas, users, 4, snr_db, 512)[:2], noise_std_at(snr_db)
        runs[str((antennas, users, snr_db))] = functools.partial(detect, *given)
    return [time / 512 * 1e6 for time in seconds(runs).values()]


def speed() -> Rows:
    yield ["vmapped QPSK", "µs a vector", "998dfd9"]
    here = str(Path(__file__).parent)
    code = f"import sys; sys.path[0] = {here!r}; import detection; print(detection.microseconds())"
    with released("998dfd9") as folder:
        times = np.min(
            [[in_new_process(at, "-c", code) for at in (ROOT, folder)] for _ in range(2)], 0
        )
    for (antennas, users, snr_db), both in zip(TIMED, times.T, strict=True):
        yield [f"{antennas} x {users} at {snr_db} dB", *(f"{time:.0f}" for time in both)]


def costs() -> Rows:
    yield ["at 10 dB", "compiling", "ms a vector"]
    for antennas, users, size in (64, 8, 4), (64, 3, 16), (128, 8, 16), (64, 2, 64), (128, 8, 64):
        given = *uplink(antennas, users, size, 10, 64)[:2], qam(size), noise_std_at(10)
        run = Compiled(probabilities, *given)
        time = seconds({"": run})[""] / 64 * 1e3
        yield [f"{antennas} x {users}, {size}-QAM", f"{run.compile_seconds:.0f} s", f"{time:.2g}"]


if __name__ == "__main__":
    run_sections(
        against_exhaustive, beyond_exhaustive, estimated_channel, radar_cells, speed, costs
    )
