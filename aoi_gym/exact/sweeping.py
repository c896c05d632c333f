"""One sweep of value iteration, from old ages to young.

Call one user outer, and the states with one outer age a layer. The other users together are inner,
and a *row* has a value for each of their states. A move that does not update the outer user leads
to the next older layer, and one that does leads to one of a few states. So a sweep needs only the
layer before and the *anchors*: those few rows, and the top layer, which leads to itself. Each sweep
thus looks a whole cycle of deliveries ahead, and keeps no values for the other states. Slow
changes, such as an inner user's long outage, take many cycles. So the few youngest layers, where
most cycles end, can be swept again on their own.

Values are kept for the moment before the arrivals, so averaging over them is a stage of its own.
A finished row is stored by where ageing leads, since most terms read it so, and in order. The other
terms have an inner user's packet in them. They are the same for whole *classes* of inner states.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.model.spaces import Doubles, Ints
from aoi_gym.support.compiling import kernel

Indices = NDArray[np.uint32]
Choices = NDArray[np.int8]
Change = tuple[float, float, float]
"""The anchors' least and most change, and their largest value."""

MOST_ACTIONS = 5
"""`_choose` is written out for this many."""
FUSED = 3
"""How many terms one loop adds up."""


class Outer(NamedTuple):
    """Tables over the outer user's states."""

    layers: Ints
    """The first state of each age, and then their count."""
    targets: Ints
    """For each move, an anchor's number. Or past those, the place in the next older layer."""
    anchor: Ints
    """The state's number as an anchor, or -1."""
    renewed: Ints
    arrival: float
    costs_row: Ints
    tolls_row: Ints


class Inner(NamedTuple):
    """Tables over the inner users' states."""

    stored_as: Indices
    """Where ageing leads from each, and then the states to which other moves lead."""
    classes: Indices
    """For each action."""
    class_counts: Ints
    places: Indices
    """By action, inner move and class, where in a stored row that leads."""
    renewed: Indices
    """A row for each user whose packets arrive at random."""
    arrivals: Doubles
    costs_column: Indices


class Terms(NamedTuple):
    """By channel state and action. Unused ones come last, and have no chance."""

    chances: Doubles
    ends: Ints
    """The outer move, the channel's next state and the inner move."""


class Tables(NamedTuple):
    outer: Outer
    inner: Inner
    ageing: Terms
    """Those in which the inner users only age."""
    others: Terms
    costs: Doubles
    """By `costs_row`, channel state and `costs_column`."""
    tolls: Doubles
    """By `tolls_row`, action and class: its price, or infinity where it is barred."""


class Work(NamedTuple):
    anchors: Doubles
    """A sweep reads them, and leaves their new values here."""
    rows: Doubles
    """As stored: the anchors, two layers that take turns, and the layer above the young ones."""
    layer: Doubles
    """The row being worked out. If the outer user has arrivals, its whole layer."""
    costs: Doubles
    by_class: Doubles
    options: Doubles
    """Each action's value."""
    actions: Choices
    """One row for all states, unless the policy is wanted."""
    values: Doubles
    """Empty, unless every state's value is wanted."""


class Pass(NamedTuple):
    gain: float
    top_passes: int
    young_ages: int
    share: float
    """If 0 or more, `actions` is followed and not filled. An entry then holds two actions, and the
    one in the higher bits is taken with this chance."""


@kernel
def sweep(tables: Tables, work: Work, how: Pass) -> Change:
    """Renew `anchors` and fill `actions`."""
    rows = work.rows
    anchors = len(work.anchors)
    cap = len(tables.outer.layers) - 1
    widest = (len(rows) - anchors) // 3
    older = anchors
    layer = anchors + widest
    change = (np.inf, -np.inf, 0.0)
    for anchor in range(anchors):  # the top layer's are the last, and are read as the older layer
        row = anchor + widest * (anchor >= anchors - widest)
        _store(work.anchors[anchor], tables.inner.stored_as, rows[row])
    for visit in range(cap + how.top_passes - 1, 0, -1):
        if visit >= cap:
            change = np.inf, -np.inf, 0.0
        filled = anchors + 2 * widest if min(visit, cap) == how.young_ages + 1 < cap else layer
        change = _sweep_layer(tables, work, how, min(visit, cap), older, filled, change)
        older = filled
        layer = anchors + widest * (filled == anchors)
    return change


@kernel
def sweep_young(tables: Tables, work: Work, how: Pass, passes: int) -> None:
    """After `sweep`, bring the young anchors further. `actions` is then not valid."""
    outer = tables.outer
    anchors = len(work.anchors)
    widest = (len(work.rows) - anchors) // 3
    for _ in range(passes):
        for anchor in outer.anchor[: outer.layers[how.young_ages]]:
            if anchor >= 0:
                _store(work.anchors[anchor], tables.inner.stored_as, work.rows[anchor])
        older = anchors + 2 * widest
        for age in range(how.young_ages, 0, -1):
            layer = anchors + widest * (age % 2)
            _sweep_layer(tables, work, how, age, older, layer, (0.0, 0.0, 0.0))
            older = layer


@kernel
def _sweep_layer(
    tables: Tables, work: Work, how: Pass, age: int, older: int, layer: int, change: Change
) -> Change:
    """Fill the rows from `layer` on, from the anchors and the rows from `older` on."""
    outer = tables.outer
    inner = tables.inner
    start = outer.layers[age - 1]
    anchors = len(work.anchors)
    costs_row = -1
    for state in range(start, outer.layers[age]):
        aged, delivered, stored, decoded = outer.targets[state]
        shift = older - anchors
        targets = (
            aged + shift * (aged >= anchors),
            delivered + shift * (delivered >= anchors),
            stored + shift * (stored >= anchors),
            decoded + shift * (decoded >= anchors),
        )
        row = work.layer[min(state - start, len(work.layer) - 1)]
        for channel in range(len(row)):
            if costs_row != outer.costs_row[state]:
                costs = tables.costs[outer.costs_row[state], channel]
                for b in range(row.shape[1]):
                    work.costs[channel, b] = costs[inner.costs_column[b]] - how.gain
            for action in range(len(work.options)):
                by_class = work.by_class[: inner.class_counts[action]]
                tolls = tables.tolls[outer.tolls_row[state], action]
                total = work.options[action]
                chances = tables.others.chances[channel, action]
                ends = tables.others.ends[channel, action]
                _sum_by_class(
                    work.rows, targets, chances, ends, inner.places[action], tolls, by_class
                )
                _spread(by_class, inner.classes[action], total)
                chances = tables.ageing.chances[channel, action]
                ends = tables.ageing.ends[channel, action]
                _add_ageing(work.rows, targets, chances, ends, total)
            actions = work.actions[min(state, len(work.actions) - 1), channel]
            if how.share < 0:
                _choose(work.options, work.costs[channel], actions, row[channel])
            else:
                _follow(work.options, work.costs[channel], actions, how.share, row[channel])
        costs_row = outer.costs_row[state]
        if len(work.values):
            _copy(row, work.values[state])
        for user in range(len(inner.arrivals)):
            _average(row, inner.renewed[user], inner.arrivals[user])
        if outer.renewed[state] != state:  # a renewed state comes earlier, and is done
            _blend(work.layer[outer.renewed[state] - start], outer.arrival, row)
        if outer.anchor[state] >= 0:
            change = _track(row, work.anchors[outer.anchor[state]], change)
            _copy(row, work.anchors[outer.anchor[state]])
        _store(row, inner.stored_as, work.rows[layer + state - start])
    return change


@kernel
def _sum_by_class(
    rows: Doubles,
    targets: tuple[int, ...],
    chances: Doubles,
    ends: Ints,
    places: Indices,
    tolls: Doubles,
    sums: Doubles,
) -> None:
    for k in range(len(sums)):
        sums[k] = tolls[k]
    for term, chance in enumerate(chances):
        if chance:
            row = rows[targets[ends[term, 0]], ends[term, 1]]
            at = places[ends[term, 2]]
            for k in range(len(sums)):
                sums[k] += chance * row[at[k]]


@kernel
def _spread(by_class: Doubles, classes: Indices, total: Doubles) -> None:
    if len(by_class) == 1:
        only = by_class[0]
        for b in range(len(total)):
            total[b] = only
    else:
        for b in range(len(total)):
            total[b] = by_class[classes[b]]


@kernel
def _add_ageing(
    rows: Doubles, targets: tuple[int, ...], chances: Doubles, ends: Ints, total: Doubles
) -> None:
    for at in range(0, len(chances), FUSED):
        p = chances[at]
        q = chances[at + 1]
        r = chances[at + 2]
        if p:
            x = rows[targets[ends[at, 0]], ends[at, 1]]
            y = rows[targets[ends[at + 1, 0]], ends[at + 1, 1]]
            z = rows[targets[ends[at + 2, 0]], ends[at + 2, 1]]
            for b in range(len(total)):
                total[b] += p * x[b] + q * y[b] + r * z[b]


@kernel
def _choose(options: Doubles, costs: Doubles, actions: Choices, row: Doubles) -> None:
    """Written out for three actions and for five, as a loop over them is several times slower."""
    last = len(options) - 1
    first = options[0]
    second = options[1]
    third = options[min(2, last)]
    if last <= 2:
        for b in range(len(row)):
            x = first[b]
            y = second[b]
            z = third[b]
            row[b] = costs[b] + _less(_less(x, y), z)
            actions[b] = max(2 * (z < _less(x, y)), 1 * (y < x))
        return
    fourth = options[3]
    fifth = options[last]
    for b in range(len(row)):
        v = first[b]
        w = second[b]
        x = third[b]
        y = fourth[b]
        z = fifth[b]
        of_three = _less(_less(v, w), x)
        row[b] = costs[b] + _less(_less(of_three, y), z)
        early = max(2 * (x < _less(v, w)), 1 * (w < v))
        actions[b] = max(4 * (z < _less(of_three, y)), 3 * (y < of_three), early)


@kernel
def _less(x: float, y: float) -> float:
    """Unlike `min`, it need not look for NaN."""
    return y if y < x else x


@kernel
def _follow(options: Doubles, costs: Doubles, actions: Choices, share: float, row: Doubles) -> None:
    for b in range(len(row)):
        usual = options[actions[b] & 7, b]
        other = options[actions[b] >> 3, b]
        row[b] = costs[b] + usual + share * (other - usual)


@kernel
def _average(row: Doubles, renewed: Indices, arrival: float) -> None:
    """In place, since an arrival leaves a renewed state as it is."""
    for channel in range(len(row)):
        values = row[channel]
        for b in range(len(values)):
            values[b] += arrival * (values[renewed[b]] - values[b])


@kernel
def _blend(source: Doubles, share: float, target: Doubles) -> None:
    for channel in range(len(source)):
        for b in range(source.shape[1]):
            target[channel, b] += share * (source[channel, b] - target[channel, b])


@kernel
def _store(row: Doubles, stored_as: Indices, target: Doubles) -> None:
    for channel in range(len(row)):
        for b in range(len(stored_as)):
            target[channel, b] = row[channel, stored_as[b]]


@kernel
def _copy(source: Doubles, target: Doubles) -> None:
    """Numba's own slice assignment is several times slower."""
    for channel in range(len(source)):
        for b in range(source.shape[1]):
            target[channel, b] = source[channel, b]


@kernel
def _track(new: Doubles, old: Doubles, so_far: Change) -> Change:
    least, most, size = so_far
    for channel in range(len(new)):
        for b in range(new.shape[1]):
            value = abs(new[channel, b])
            change = new[channel, b] - old[channel, b]
            if not (least <= change <= most and value <= size):  # seldom, so it is predicted
                least = min(least, change)
                most = max(most, change)
                size = max(size, value)
    return least, most, size
