"""Which tones there are: add the best until some in a row fail a test, then prune the weakest.

Going past the first failure finds tones that are significant only together, as each is the
others' noise until it is fitted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorka._jax.control import repeat_while, select
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import dot, join_parts, reciprocal, totals
from jorka._numerics.significance import chi_square_limit
from jorka.spectra._floor import Floor, chance_gain, floor_of
from jorka.spectra._sinusoids import (
    Fit,
    Model,
    Parameters,
    Record,
    covariance_of,
    evaluated,
    fitted,
    free_in,
    unflattened,
)

# The failures in a row that end the adding, and the refusals that end the pruning.
_MISSES = 2
# Switching the offset or the decays on and off could otherwise go on for ever.
_MOST_SWITCHES = 8


class Goal(PyTree):
    level: Array
    may_offset: Array
    # Whether the bits of one sample may share noise, beyond what the cells allow for.
    may_share_noise: Array
    fewest: int = static()
    most: int = static()


class Search(NamedTuple):
    fit: Fit
    floor: Floor
    growing: Array
    # Additions in a row that failed the test; then, removals in a row that were refused.
    misses: Array
    # Whether a significant tone had to go, and whether one that is not had to stay.
    is_crowded: Array
    is_padded: Array
    switches: Array
    # The model that the next move fits, if it is to switch the offset or the decays.
    switched: Model
    will_switch: Array


def search(record: Record, goal: Goal) -> Search:
    # One place more than is wanted shows whether a further tone is there.
    places, no = goal.most + 1, jnp.bool_(False)
    nothing = jnp.zeros(places, record.lower.dtype)
    values = Parameters(1 + nothing[0], nothing[0], nothing, nothing, nothing, nothing)
    model = Model(values, jnp.zeros(places, jnp.int32), nothing > 0, no, no)
    shapes = jax.eval_shape(evaluated, model, record)
    blank = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
    floor, zero = Floor(jnp.ones(record.times.bins, nothing.dtype), nothing[0]), jnp.int32(0)
    start = Search(blank._replace(model=model), floor, ~no, zero, no, no, zero, model, ~no)

    def running(last: Search) -> Array:
        prunes = (last.misses < _MISSES) & last.fit.model.used.any()
        return last.will_switch | last.growing | prunes

    return repeat_while(running, lambda last: _move(last, record, goal), start)


def _move(last: Search, record: Record, goal: Goal) -> Search:
    count, switches = last.fit.model.used.sum(), last.will_switch
    adds, removes = ~switches & last.growing, ~switches & ~last.growing
    larger, new_bin = _with_best(last, record)
    smaller, old_bin = _without_weakest(last, record)
    trial = fitted(select(switches, last.switched, select(adds, larger, smaller)), record, last.fit)
    floor = _floor_under(trial, record, goal)

    # The floor is that under the fit with the tone, which has not mistaken it for noise.
    shape, doubt = select(adds, floor, last.floor)
    gain = jnp.where(adds, 1, -1) * totals(trial.logs - last.fit.logs)[0]
    needed = chance_gain(record.times, record.parts, goal.level, trial.model.has_decays)
    needed *= shape[jnp.where(adds, new_bin, old_bin)] * (1 + needed * doubt / 2)
    matters = gain > needed
    kept = removes & jnp.where(count > goal.most, False, matters | (count <= goal.fewest))
    failed = jnp.where(adds, ~matters & (count >= goal.fewest), kept)
    misses = jnp.where(switches, last.misses, jnp.where(failed, last.misses + 1, 0))
    turns = adds & ((misses >= _MISSES) | (count >= goal.most))
    fit, floor = select(kept, (last.fit, last.floor), (trial, floor))
    switched, is_new = _switched(fit, floor, record, goal)
    made = last.switches + switches.astype(jnp.int32)
    return Search(
        fit,
        floor,
        last.growing & ~turns,
        jnp.where(turns, 0, misses),
        last.is_crowded | (removes & matters & ~kept),
        last.is_padded | (kept & ~matters),
        made,
        switched,
        is_new & (made < _MOST_SWITCHES),
    )


def _residual(fit: Fit, record: Record) -> Array:
    return join_parts(fit.score) if record.parts == 2 else fit.score


def _floor_under(fit: Fit, record: Record, goal: Goal) -> Floor:
    floor = floor_of(_residual(fit, record), record.times)
    seen, expected = totals(fit.score**2, fit.curvature)
    excess = jnp.where(goal.may_share_noise, jnp.maximum(seen * reciprocal(expected), 1), 1)
    return floor._replace(shape=excess * floor.shape)


def _with_best(last: Search, record: Record) -> tuple[Model, Array]:
    """With a silent tone at the residual's highest peak, which decays as the others do."""
    model, times = last.fit.model, record.times
    powers = jnp.square(jnp.abs(model.values.amplitudes))
    decay = jnp.maximum(dot(powers, model.values.decay) * reciprocal(powers.sum()), 0)
    residual = _residual(last.fit, record)
    power = times.periodogram(residual * jnp.exp(-decay * times.elapsed).astype(residual.dtype))
    bins = jnp.arange(times.bins, dtype=jnp.int32)
    bins = jnp.where(bins > times.bins // 2, bins - times.bins, bins)
    sought = jnp.abs(bins).astype(power.dtype) <= times.band * times.bins
    if record.parts == 1:
        # At either end a real tone is its own mirror image, and could not move away.
        sought &= (bins > 0) & (bins < times.bins // 2)
    best = bins[jnp.where(sought, power / last.floor.shape, -1).argmax()]
    place = model.used.argmin()
    return model._replace(
        values=model.values._replace(decay=model.values.decay.at[place].set(decay)),
        bins=model.bins.at[place].set(best),
        used=model.used.at[place].set(True),
    ), best


def _without_weakest(last: Search, record: Record) -> tuple[Model, Array]:
    """Weakest by itself; if that one had to stay, weakest once its neighbours may stand in."""
    fit, model = last.fit, last.fit.model
    alone = unflattened(reciprocal(jnp.diag(fit.information)))
    jointly = unflattened(jnp.diag(covariance_of(fit, free_in(model, record))))
    doubt = select(last.misses == 0, alone, jointly)
    noise = (doubt.real + doubt.imaginary) * last.floor.shape[model.bins]
    strength = jnp.square(jnp.abs(model.values.amplitudes)) * reciprocal(noise)
    place = jnp.where(model.used, strength, jnp.inf).argmin()
    values = Parameters(*model.values[:2], *(part.at[place].set(0) for part in model.values[2:]))
    return model._replace(values=values, used=model.used.at[place].set(False)), model.bins[place]


def _switched(fit: Fit, floor: Floor, record: Record, goal: Goal) -> tuple[Model, Array]:
    """With the offset and the decays each free only if significant; and whether that is new."""
    model = fit.model
    free = free_in(model._replace(has_offset=goal.may_offset, has_decays=jnp.bool_(True)), record)
    covariance = covariance_of(fit, free)
    move, variances = unflattened(dot(covariance, fit.gradient)), unflattened(jnp.diag(covariance))
    offset, decays = model.values.offset + move.offset, model.values.decay + move.decay
    of_offset = offset**2 * reciprocal(variances.offset * floor.shape[0])
    of_decays = (decays**2 * reciprocal(variances.decay * floor.shape[model.bins])).sum()
    count = jnp.maximum(model.used.sum(dtype=offset.dtype), 1)
    has_offset = of_offset > chi_square_limit(jnp.ones_like(count))
    has_decays = of_decays > count * chi_square_limit(count)
    values = model.values._replace(
        offset=jnp.where(has_offset, model.values.offset, 0),
        decay=jnp.where(has_decays, model.values.decay, 0),
    )
    is_new = (has_offset != model.has_offset) | (has_decays != model.has_decays)
    return model._replace(values=values, has_offset=has_offset, has_decays=has_decays), is_new
