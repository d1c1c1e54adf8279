"""Which tones there are: add the best until some in a row fail a test, then prune the weakest.

Going past the first failure finds tones that are significant only together, as each is the
others' noise until it is fitted.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.control import either, repeat_while, run_if
from jorka._jax.host import uses_numpy, xp
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import dot, join_parts, reciprocal, totals
from jorka._numerics.significance import chi_square_limit
from jorka.spectra._floor import Floor, chance_gain, floor_of
from jorka.spectra._peaks import highest_peak
from jorka.spectra._record import Record
from jorka.spectra._sinusoids import (
    Fit,
    Model,
    Parameters,
    covariance_of,
    fitted,
    free_in,
    unfitted,
    unflattened,
)

# The failures in a row that end the adding, and the refusals that end the pruning.
_MISSES = 2
# Switching the offset or the decays on and off could otherwise go on for ever.
_MOST_SWITCHES = 8


class Goal(PyTree):
    level: Array
    may_offset: Array
    # Thresholds that lie away from zero give no reason to test a mean of zero.
    must_offset: Array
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
    # One place more than is wanted shows whether a further tone is there. NumPy adds its places
    # as it needs them.
    places = 1 if uses_numpy() else goal.most + 1
    nothing, no, zero = xp.zeros(places, record.times.span.dtype), xp.asarray(False), xp.int32(0)
    offset = xp.zeros(record.parts, nothing.dtype)
    values = Parameters(
        1 + nothing[0], record.first_cuts, offset, nothing, nothing, nothing, nothing
    )
    model = Model(values, xp.zeros(places, np.int32), nothing > 0, goal.must_offset, no)
    floor = Floor(xp.ones(record.times.bins, nothing.dtype), nothing[0])
    start = Search(unfitted(model, record), floor, ~no, zero, no, no, zero, model, ~no)

    def running(last: Search) -> Array:
        prunes = (last.misses < _MISSES) & last.fit.model.used.any()
        return last.will_switch | last.growing | prunes

    return repeat_while(running, lambda last: _move(last, record, goal), start)


def _move(last: Search, record: Record, goal: Goal) -> Search:
    count, switches = last.fit.model.used.sum(), last.will_switch
    adds, removes = ~switches & last.growing, ~switches & ~last.growing
    changed = last.switched, last.switched.ticks[0]
    changed = run_if(removes, lambda: _without_weakest(last, record), changed)
    model, ticks = run_if(adds, lambda: _with_best(last, record), changed)
    trial = fitted(model, record)
    floor = _floor_under(trial, record, goal)

    # The floor is that under the fit with the tone, which has not mistaken it for noise.
    shape, variance = either(adds, floor, last.floor)
    (change,) = totals(trial.logs - last.fit.logs)
    needed = chance_gain(record.times, record.parts, goal.level, trial.model.has_decays)
    needed *= shape[record.times.bin_of(ticks)] * (1 + needed * variance / 2)
    matters = xp.where(adds, change, -change) > needed
    kept = removes & xp.where(count > goal.most, False, matters | (count <= goal.fewest))
    failed = xp.where(adds, ~matters & (count >= goal.fewest), kept)
    misses = xp.where(switches, last.misses, xp.where(failed, last.misses + 1, 0))
    turns = adds & ((misses >= _MISSES) | (count >= goal.most))
    fit, floor = either(kept, (last.fit, last.floor), (trial, floor))
    switched, is_new = _switched(fit, floor, record, goal)
    made = last.switches + switches.astype(np.int32)
    return Search(
        fit,
        floor,
        last.growing & ~turns,
        xp.where(turns, 0, misses),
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
    excess = xp.where(goal.may_share_noise, xp.maximum(seen * reciprocal(expected), 1), 1)
    return floor._replace(shape=excess * floor.shape)


def _with_best(last: Search, record: Record) -> tuple[Model, Array]:
    """With a silent tone at the residual's highest peak, which decays as the others do."""
    model, times = last.fit.model, record.times
    powers = xp.square(xp.abs(model.values.amplitudes))
    decay = xp.maximum(dot(powers, model.values.decay) * reciprocal(powers.sum()), 0)
    residual = _residual(last.fit, record)
    residual = residual * xp.exp(-decay * times.elapsed).astype(residual.dtype)
    best = highest_peak(residual, last.floor.shape, times, record.parts)
    if uses_numpy() and model.used.all():
        *each, ticks, used = (xp.pad(part, (0, 1)) for part in (*model.values[3:], *model[1:3]))
        model = model._replace(values=Parameters(*model.values[:3], *each), ticks=ticks, used=used)
    place = xp.arange(len(model.used)) == model.used.argmin()
    values = model.values._replace(decay=xp.where(place, decay, model.values.decay))
    ticks = xp.where(place, best, model.ticks)
    return model._replace(values=values, ticks=ticks, used=model.used | place), best


def _without_weakest(last: Search, record: Record) -> tuple[Model, Array]:
    """Weakest by itself; if that one had to stay, weakest once its neighbours may stand in."""
    fit, model = last.fit, last.fit.model
    alone = unflattened(reciprocal(xp.diag(fit.information)), record)
    jointly = unflattened(xp.diag(covariance_of(fit, free_in(model, record))), record)
    variances = either(last.misses == 0, alone, jointly)
    noise = (variances.real + variances.imaginary) * last.floor.shape[
        record.times.bin_of(model.ticks)
    ]
    strength = xp.square(xp.abs(model.values.amplitudes)) * reciprocal(noise)
    place = xp.where(model.used, strength, np.inf).argmin()
    stays = xp.arange(len(strength)) != place
    values = Parameters(*model.values[:3], *(xp.where(stays, part, 0) for part in model.values[3:]))
    return model._replace(values=values, used=model.used & stays), model.ticks[place]


def _switched(fit: Fit, floor: Floor, record: Record, goal: Goal) -> tuple[Model, Array]:
    """With the offset and the decays each free only if significant; and whether that is new."""
    model = fit.model
    free = free_in(model._replace(has_offset=goal.may_offset, has_decays=xp.asarray(True)), record)
    covariance = covariance_of(fit, free)
    move, variances = (
        unflattened(part, record) for part in (dot(covariance, fit.gradient), xp.diag(covariance))
    )
    offset, decays = model.values.offset + move.offset, model.values.decay + move.decay
    of_offset = (offset**2 * reciprocal(variances.offset * floor.shape[0])).mean()
    colour = floor.shape[record.times.bin_of(model.ticks)]
    of_decays = (decays**2 * reciprocal(variances.decay * colour)).sum()
    count = xp.maximum(model.used.sum(dtype=decays.dtype), 1)
    has_offset = goal.must_offset | (of_offset > chi_square_limit(0 * count + record.parts))
    has_decays = of_decays > count * chi_square_limit(count)
    values = model.values._replace(
        offset=xp.where(has_offset, model.values.offset, 0),
        decay=xp.where(has_decays, model.values.decay, 0),
    )
    is_new = (has_offset != model.has_offset) | (has_decays != model.has_decays)
    return model._replace(values=values, has_offset=has_offset, has_decays=has_decays), is_new
