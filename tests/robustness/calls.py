"""A call of every public function, as a table that the tests run under different conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jorka
from jorka import (
    adaptive,
    baselines,
    metrics,
    modulo,
    operators,
    priors,
    problems,
    rules,
    sigma_delta,
    spectra,
    streams,
    theory,
)
from jorka import projections as onto

N, D, M = 32, 4, 8
FAST = jorka.conjugate_cimmino()


class Data(NamedTuple):
    A: jax.Array
    x: jax.Array
    y: jax.Array
    signs: jax.Array
    thresholds: jax.Array
    level: jax.Array
    key: jax.Array

    @property
    def bits(self):
        return self.A, self.signs, self.thresholds


def data(seed):
    """Small multiples of 1/8, which every float type holds exactly."""
    rng = np.random.default_rng(seed)
    A, x = rng.integers(-4, 5, (N, D)) / 2, np.outer(rng.permutation([1, -2]), [0.5, 1]).ravel()
    thresholds = (2 * rng.integers(-32, 32, (M, N)) + 1) / 8
    signs = np.where(A @ x >= thresholds, 1, -1).astype(np.int8)
    A, x, y, thresholds, level = (
        np.asarray(part, np.float32) for part in (A, x, A @ x, thresholds, 0.5 + seed / 8)
    )
    return Data(A, x, y, signs, thresholds, level, jax.random.key(seed))


def solved(solver, d, **options):
    """Of equations, so that the answer does not depend on the draws."""
    return jorka.solve(solver, jorka.equations(d.A, d.y), d.key, tol=1e-5, **options)[:2]


def stepped(solver, d, thresholds=None):
    system = jorka.one_bit(d.A, d.signs, d.thresholds if thresholds is None else thresholds)
    return jorka.solve(solver, system, d.key, max_steps=3, tol=None).x


@jax.jit
def scanned(solver, d):
    state = solver.init(jorka.equations(d.A, d.y), d.key)
    return jax.lax.scan(solver.step, state, jax.random.split(d.key, 8))[0].x


def products(A, x):
    return A @ x, A.rmatvec(A @ x), A.row_norms()


def cyclic(state, key):
    return state.count


def by_rules(d):
    """Only the first two are run: one that is blind, on short rows, and one that is not."""
    made = (
        rules.shuffled(),
        rules.greedy(d.level),
        rules.blind(cyclic),
        rules.cyclic(),
        rules.uniform(),
        rules.weighted(d.A[:, 0] ** 2),
        rules.farthest(),
        rules.lookahead(),
    )
    entries = operators.entry_sampling(
        (2, 2), np.arange(N) % 2, np.arange(N) // 16, dtype=np.float32
    )
    boxed = jorka.projected(jorka.kaczmarz(made[0]), onto.box(-9.0, 9.0))
    return solved(boxed, d._replace(A=entries, y=entries @ d.x)), solved(jorka.kaczmarz(made[1]), d)


def gains(x, factors):
    return factors * jnp.cumsum(x)


def bounds(system):
    return jnp.clip(system.lower, -9, 9), jnp.clip(system.upper, -9, 9), system.row_norms


def recovered(estimate):
    return estimate.x, estimate.std, estimate.status


def damped(noisy, std):
    return noisy / (1 + std**2)


def stated(d):
    """Only the first two are run: all take the same route to the engine."""
    made = (
        priors.gaussian(0.0, covariance=d.level * jnp.eye(D, dtype=jnp.float32)),
        priors.total_variation((2, 2), lower=-9 * d.level),
        priors.flat(),
        priors.sparse(groups=np.arange(D) // 2),
        priors.bounded(-d.level, d.level),
        priors.discrete(d.x),
        priors.stationary(),
        priors.image((2, 2)),
        priors.denoiser(damped),
        priors.low_rank((2, 2), 1),
    )
    return [jorka.recover(*d.bits, prior=prior, noise="measurement").x for prior in made[:2]]


def asked(d):
    found = jorka.posterior(jorka.one_bit(*d.bits), noise_std=d.level, noise="measurement")
    drawn = found.sample(d.key, 2).ndim
    return (
        found.covariance(),
        found.predict(d.A, d.y),
        found.log_evidence,
        found.offset,
        jnp.int32(drawn),
    )


def detected(d):
    system, signs = jorka.one_bit(d.A, d.signs[0], d.thresholds[0]), d.y > 0
    options = {"noise_std": d.level, "A_std": d.level / 8}
    found = jorka.posterior(system, prior=priors.discrete(d.x), **options)
    return found.probabilities(), baselines.bussgang(d.A, signs, noise_std=d.level)


def completed(d):
    A = operators.entry_sampling((4, 4), np.arange(N) % 4, np.arange(N) // 8, dtype=np.float32)
    system = jorka.equations(A, d.y / 8 + A @ np.outer([1, 2, -3, 1], [1, -1, 2, 1]).ravel())
    options = {"noise_std": d.level, "noise": "measurement", "tol": 1e-3}
    return jorka.recover_system(system, rank=1, shape=(4, 4), **options).x


def statistics(d):
    return (
        spectra.covariance(d.signs[:3].T, 0 * d.thresholds[:3].T)[:2],
        spectra.autocovariance(d.signs[0], lags=2)[:2],
        spectra.power_spectrum(d.signs[0], size=4, rate=d.level)[:3],
    )


def stored(d):
    cuts = [-2.0, 0.0, 2.0]
    codes = jorka.levels(sum((d.y > cut).astype(np.int8) for cut in cuts), cuts)
    bits = jorka.packed(jnp.packbits(d.signs > 0, axis=0), axis=0)
    systems = jorka.one_bit(d.A, codes), jorka.one_bit(d.A, bits, d.thresholds)
    return [bounds(system) for system in systems], spectra.mean(codes)[:3]


def through_links(d):
    """Only the first is fitted: all take the same route."""
    made = (
        jorka.links.lapsing(jorka.links.logistic(d.level), guess=0.1),
        jorka.links.probit(d.level),
        jorka.links.photons(d.level),
    )
    return recovered(jorka.recover(*d.bits, link=made[0])), [link(d.y) for link in made]


def tone(d):
    signs = np.cos(np.arange(N, dtype=np.float32)) * (6 + d.level) > d.thresholds[0]
    found = spectra.tones(signs, d.thresholds[0], count=1, level=d.level)
    return found.frequencies, found.status


def modulated(d):
    signs = sigma_delta.modulate(d.y / 16, 1)
    # Band-limited, and split or varying between devices wherever y is.
    wave = np.sin(np.arange(4 * N, dtype=np.float32) / 8) * d.level
    slow = (wave.reshape(N, 4) + 0 * d.y.astype(np.float32)[:, None]).ravel()
    decoded = sigma_delta.decode(sigma_delta.modulate(slow, 1), 1 / 32, 1)
    return signs, bounds(sigma_delta.system(d.A / 16, signs, 1)), decoded.x, decoded.std


def unfolded(d):
    ramp = np.linspace(0, 4, N, dtype=np.float32)[:, None]
    folded, thresholds = modulo.wrap(ramp[:, 0] * (1 + d.level), 2.0), d.thresholds / 4
    return bounds(modulo.system(ramp, folded[None] > thresholds, thresholds, 2.0))


def from_magnitudes(d):
    thresholds = 4 * abs(d.thresholds)
    signs = (d.y**2)[None] > thresholds
    return abs(jorka.phase_retrieval(d.A, signs, thresholds, noise="measurement", tol=1e-3).x)


def fed_back(d, **options):
    return adaptive.feedback(
        d.A, lambda key, t: d.y >= t, d.thresholds[0], d.key, rounds=2, **options
    ).history[0]


def on_entries(d):
    maps = (
        onto.hard_threshold(2),
        onto.soft_threshold(d.level),
        onto.l1_ball(d.level),
        onto.box(-d.level, d.level),
        onto.sphere(d.level),
    )
    return [projection(d.x) for projection in maps]


def on_matrices(d):
    maps = (
        onto.rank((2, 2), 1),
        onto.singular_value_threshold((2, 2), d.level),
        onto.nuclear_ball((2, 2), d.level),
        onto.symmetric(),
        onto.bounded_eigenvalues((2, 2), 0.0, d.level),
        onto.positive_semidefinite(),
        onto.triangular(),
        onto.hessenberg(),
    )
    return [projection(d.x) for projection in maps]


def scores(d):
    return (
        metrics.nmse(2 * d.x, d.x),
        metrics.db(d.level),
        metrics.nmse_db(3 * d.x, d.x),
        metrics.psnr(2 * d.x, d.x, d.level),
        metrics.direction_error(d.x + 1, d.x),
        metrics.hamming(d.signs, d.thresholds < 0),
        metrics.symbol_error_rate(d.x + d.level, d.x, d.x),
        metrics.consistency(d.A, 2 * d.x, d.signs, d.thresholds),
    )


def formulas(d):
    level, kappa = d.level, 2 + d.level
    return (
        theory.mean_average_distance(level, 2.0),
        theory.failure_probability(level, 100, 2.0),
        theory.dct_failure_probability(level, 100, 2.0),
        theory.dither_scale(100, K=level),
        theory.error_radius(level, 2.0),
        theory.required_samples(level, 0.5, 0.5),
        theory.low_rank_samples((2, 2), 1, level, 0.5),
        theory.sparse_samples(10, 2, level, 0.5),
        theory.rka_bound(kappa, 5),
        theory.rka_steps(kappa, 0.1),
        theory.prskm_bound(4, 5),
        theory.block_skm_bound(kappa, 32, 5),
        theory.orka_bound(kappa, 5, 1.0, 0.1),
        theory.ht_orka_bound(kappa, 5, 1.0, 0.1),
        theory.rip_orka_bound(32, 0.1, 5, level, 0.1),
        theory.gaussian_orka_bound(4, 0.1, 5, level, 0.1),
        theory.lipschitz_bound(kappa, 5, 1.0),
    )


def of_matrices(d):
    return (
        theory.average_distance(d.A, d.x, d.thresholds),
        theory.expected_average_distance(d.y, d.level),
        theory.scaled_condition_number(d.A),
        theory.noisy_rka_bound(d.A, d.level, 5, 1.0),
        theory.cramer_rao(d.A, d.x, d.thresholds, d.level),
    )


def transforms(d):
    rows, dtype = np.array([3, 0]), np.float32
    made = (
        operators.identity(D, dtype=dtype),
        operators.subsampled_dct(D, rows, dtype=dtype),
        operators.subsampled_fourier(D, rows, dtype=dtype),
        operators.entry_sampling((2, 2), rows // 2, rows % 2, dtype=dtype),
        operators.from_function(gains, D, d.x, dtype=dtype),
        operators.compose(d.A, operators.dct_basis(D, dtype=dtype)),
        operators.convolution(d.x[:2], D),
        operators.wavelet_basis(D, "haar", dtype=dtype),
        operators.real_part(operators.subsampled_fourier(D, dtype=dtype)),
        operators.compose(operators.lifted(d.A[:, :2]), operators.identity(D, dtype=dtype)),
        operators.stack([operators.as_operator(d.A), d.A]),
    )
    return [products(A, d.x) for A in made]


def generated(d):
    return (
        problems.gaussian_matrix(d.key, N, D),
        problems.dct_rows(d.key, N, D),
        problems.dense_signal(d.key, D),
        problems.sparse_signal(d.key, D, 2),
        problems.low_rank_matrix(d.key, (2, 2), 1),
        problems.impulses(d.key, N, 0.1, d.level),
        theory.gaussian_complexity(d.key, (D,), trials=8),
    )


def sampled(d):
    dithers = problems.range_dither(d.y), jorka.gaussian_dither(d.level), jorka.no_dither()
    return [jorka.sample(d.key, d.y, dither, noise_std=d.level) for dither in dithers]


def streamed(d):
    def own(key, shape):
        return d.level * jax.random.laplace(key, shape, jnp.float32)

    return [
        bounds(streams.sample(d.key, d.A, d.y, dither, sequences=3, comparator_std=d.level))
        for dither in (jorka.uniform_dither(d.level), own)
    ]


def padded(d):
    where = d.y < 5
    system = jorka.equations(d.A, d.y, where=where)
    estimate = jorka.recover(*d.bits, sparsity=3, noise="measurement", where=where)
    return jorka.solve(jorka.rka(), system, d.key, tol=1e-5).x, recovered(estimate)


CALLS = {
    "one_bit": lambda d: bounds(jorka.one_bit(*d.bits)),
    "bounds": lambda d: [
        bounds(jorka.inequalities(d.A, d.y)),
        jorka.intervals(d.A, d.y - 1, d.y + 1).residual(2 * d.x),
    ],
    "rka": lambda d: solved(jorka.rka(relaxation=optax.linear_schedule(1.2, 1.0, 9)), d),
    "kaczmarz": lambda d: solved(jorka.kaczmarz(cyclic, relaxation=d.level), d, atol=d.level),
    "rules": by_rules,
    "least squares": lambda d: solved(jorka.averaged(jorka.extended_kaczmarz(), 4096), d),
    "prskm": lambda d: solved(jorka.prskm(4, 16), d, record=True, max_steps=128),
    "quantile_orka": lambda d: solved(jorka.quantile_orka(0.8, sample_size=4), d),
    "conjugate_cimmino": lambda d: solved(FAST, d),
    "preconditioned": lambda d: solved(jorka.preconditioned(FAST), d),
    "projected": lambda d: solved(jorka.projected(jorka.skm(4), onto.box(-9.0, 9.0)), d),
    "ht_orka": lambda d: solved(jorka.ht_orka(4, solver=jorka.block_skm(2)), d),
    "with a margin": lambda d: [
        stepped(solver, d) for solver in (jorka.ht_orka(2), jorka.svp_orka((2, 2), 1))
    ],
    "st_orka": lambda d: solved(jorka.st_orka(solver=FAST), d),
    "svp_orka": lambda d: solved(jorka.svp_orka((2, 2), 1), d),
    "factored_orka": lambda d: solved(jorka.factored_orka((2, 2), 1), d),
    "own loop": lambda d: scanned(FAST, d),
    "biht": lambda d: [
        stepped(baselines.biht(2), d, 0.0),
        stepped(baselines.nbiht(2), d, 0.0),
        stepped(baselines.dithered_biht(2), d),
        stepped(baselines.hsvt((2, 2), 1), d),
    ],
    "recover": lambda d: recovered(jorka.recover(*d.bits, noise="measurement")),
    "recover_system": lambda d: recovered(
        jorka.recover_system(
            jorka.one_bit(*d.bits), noise_std=d.level, noise="measurement", method="matrix_free"
        )
    ),
    "where": padded,
    "priors": stated,
    "posterior": asked,
    "detection": detected,
    "completion": completed,
    "statistics": statistics,
    "stored": stored,
    "links": through_links,
    "tones": tone,
    "sigma-delta": modulated,
    "modulo": unfolded,
    "phase_retrieval": from_magnitudes,
    "feedback": lambda d: fed_back(d, noise="measurement"),
    "feedback by a solver": lambda d: fed_back(d, solver=FAST),
    "propose": lambda d: adaptive.propose(*d.bits, d.key, solver=FAST).x,
    "shrink_thresholds": lambda d: adaptive.shrink_thresholds(FAST, *d.bits, d.key, rounds=2).x,
    "fold": lambda d: bounds(streams.fold(d.A, streams.chunks(d.signs, d.thresholds, 4))),
    "projections of entries": on_entries,
    "projections of matrices": on_matrices,
    "metrics": scores,
    "formulas": formulas,
    "theory of matrices": of_matrices,
    "operators": transforms,
}
# What these give depends on the generator and on the default float type.
DRAWS = {"problems": generated, "sample": sampled, "streams.sample": streamed}
