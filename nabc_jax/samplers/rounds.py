"""One round of `indirect`: fit an emulator where the last round pointed, and choose where to simulate next.

Two guides point. Plain ABC keeps the simulations nearest to the data, which is slow but hard to mislead. The emulator's
posterior, widened, is quick and may be wrong. The next region holds both, so that either can correct the other.
"""

from dataclasses import dataclass

import numpy as np

from ..emulation.emulator import Emulator, table_of
from ..emulation.fitting import FOLDS, Fitter, Simulations, flexible_is_better
from ..emulation.reducer import Reducer
from ..emulation.reduction import fit_reducer, responsive, slots_for
from ..emulation.region import region_about
from ..emulation.warps import usual_deviation
from ..numerics.rows import Rows, join, length, resample, take
from ..problem.joint import JointTarget
from ..problem.prior import Theta
from .emulated import EmulatedPosterior, shares
from .mixture import fit_mixture
from .sources import with_free

_POWER = 0.5  # of the likelihood, in the posterior that is simulated from
_NEAREST_SHARE, _STRAY_SHARE = 0.25, 0.1  # of a round: near ABC's simulations, and from kernels about that posterior
_QUICK_STEPS = 600
_MOST_ROWS, _MOST_QUICK_ROWS = 200_000, 12_000
_PARTICLES = 1536
_PLENTY = 40  # rows for each feature; then blends fit their own rows only 2.5% more closely than fresh ones


@dataclass(frozen=True)
class Round:
    """What a result tells of one fit."""

    simulations: int  # made before it
    used: int  # of those, in its region
    mean: np.ndarray  # of each entry of the parameters, under its posterior
    sd: np.ndarray


def shapes_of(target: JointTarget) -> dict[str, tuple[int, ...]]:
    """Those of the parameters that vary."""
    return {name: tuple(target.prior.example[name].shape) for name in target.prior.varying}


def fewest_rows(target: JointTarget) -> int:
    """The sound simulations without which no emulator can be fitted."""
    p = target.coordinates().dimension
    return 30 + 3 * (int(np.sum(~target.raw)) + p + slots_for(p) * bool(target.raw.any()))


def fitter_for(
    target: JointTarget, rows: Rows, guides: Theta | None, rng: np.random.Generator, reducer: Reducer | None, most: int
) -> tuple[Fitter, Rows]:
    """The fitter of the region about the `guides`, or with none about all the simulations; and the rows within it."""
    shapes, sound = shapes_of(target), np.isfinite(rows["values"]).all(axis=1)
    table = table_of(shapes, rows["theta"])
    fewest = max(4 * fewest_rows(target), 8 * int(target.raw.sum()), min(int(sound.sum()) // 8, 1000))
    wanted = table[rng.permutation(len(table))[:4000]] if guides is None else table_of(shapes, guides)
    region = region_about(wanted, table[sound], fewest)
    inside = np.flatnonzero(region.radii(table) <= region.radius * (1 + 1e-9))[-most:]
    values, labels, observed, kept = rows["values"][inside].astype(float), target.labels, target.observed, inside
    if reducer is None and target.raw.any():
        points, usable = region.points(table[inside]), sound[inside]
        early = np.flatnonzero(sound)[: max(np.count_nonzero(sound) // 8, 1000)]
        widely = region_about(table[early], table[early], 1).points(table[early])
        live = target.raw & (responsive(points[usable], values[usable]) | responsive(widely, rows["values"][early]))
        # Blends fit their own rows too well, so unless rows are plenty the emulator learns their law on others.
        plenty = usable.sum() >= _PLENTY * live.sum()
        learning = plenty | (inside % 5 < 2)
        reducer = fit_reducer(points[usable & learning], values[usable & learning], observed, target.raw, live)
        kept, values = (inside[~learning], values[~learning]) if reducer.soft and not plenty else (kept, values)
    if reducer is not None:
        values, labels, observed = reducer(values), reducer.labels(labels), reducer(observed[None])[0]
    blank = {"shapes": shapes, "labels": labels, "observed": observed, "reducer": reducer}
    return Fitter(blank, region, Simulations(table[kept], values), rng), take(rows, inside)


def quick_emulator(
    target: JointTarget, rows: Rows, guides: Theta | None, rng: np.random.Generator, reducer: Reducer | None
) -> tuple[Emulator, Rows]:
    """One short fit of each form, of which the better is kept; and the rows that it rests on."""
    fitter, inside = fitter_for(target, rows, guides, rng, reducer, _MOST_QUICK_ROWS)
    (normal, plain), (flexible, logs) = fitter.members([(0, False), (0, True)], _QUICK_STEPS)
    return fitter.emulator([flexible if flexible_is_better(plain, logs) else normal]), inside


def final_emulator(
    target: JointTarget, rows: Rows, guides: Theta | None, rng: np.random.Generator, reducer: Reducer | None
) -> tuple[Emulator, Rows]:
    """A long fit of the better form for each fold."""
    fitter, inside = fitter_for(target, rows, guides, rng, reducer, _MOST_ROWS)
    steps = int(np.clip(50 * np.sqrt(length(inside)), 1500, 15_000))
    (normal, plain), (flexible, logs) = fitter.members([(0, False), (0, True)], steps)
    better = flexible_is_better(plain, logs)
    others = fitter.members([(fold, better) for fold in range(1, FOLDS)], steps)
    return fitter.emulator(
        fitter.corrected([flexible if better else normal, *(member for member, _ in others)])
    ), inside


def _nearest(target: JointTarget, rows: Rows, emulator: Emulator) -> Theta:
    """The simulations nearest to the data, on scales that adapt to the nearer ones."""
    rows = take(rows, np.flatnonzero(np.isfinite(rows["values"]).all(axis=1)))
    gaps = (emulator.warp(emulator.reduced(rows["values"])) - emulator.warp(emulator.observed[None]))[
        :, emulator.members[0].fixed["used"][0] > 0
    ]
    order, count = np.arange(len(gaps)), 30 + 10 * target.coordinates().dimension
    for _ in range(3):
        scales = usual_deviation(gaps[order[: max(len(order) // 3, 4 * count)]]) + np.median(
            np.abs(gaps[order[:count]]), axis=0
        )
        order = np.argsort(np.sum(np.log1p((gaps / scales) ** 2), axis=1), kind="stable")[
            : max(len(order) // 3, 4 * count)
        ]
    return take(rows["theta"], order[: min(count, len(gaps) // 3)])


def _around(posterior: EmulatedPosterior, theta: Theta, count: int) -> Theta:
    """Draws from kernels about these parameters."""
    rows = with_free(posterior.coordinates, {"theta": theta, "weight": np.ones(length(theta))}, posterior.rng)
    return take(posterior.drawn(fit_mixture(rows, posterior.rng), 2 * count + 16)[0]["theta"], slice(count))


@dataclass(frozen=True)
class Plan:
    """Where a round leads."""

    theta: Theta  # to simulate next
    guides: Theta  # that the next region must hold
    posterior: Theta
    record: Round


def planned(
    target: JointTarget,
    rows: Rows,
    guides: Theta | None,
    count: int,
    searching: bool,
    rng: np.random.Generator,
    reducer: Reducer | None,
) -> Plan:
    """Fit, and plan `count` simulations. While `searching`, some of them follow plain ABC."""
    emulator, inside = quick_emulator(target, rows, guides, rng, reducer)
    posterior = EmulatedPosterior(emulator, target.coordinates(), rng)
    found = posterior.annealed(take(inside["theta"], slice(-4096, None)), _POWER, _PARTICLES)
    widened = take(found["theta"], np.resize(rng.permutation(_PARTICLES), count))
    draws = take(found["theta"], resample(shares((1 - _POWER) * found["log_likelihood"]), _PARTICLES, rng))
    table, ahead = table_of(emulator.shapes, draws), [found["theta"]]
    # Where the particles would repeat many times, more of the round comes from kernels about them.
    extras = [_around(posterior, found["theta"], max(int(_STRAY_SHARE * count), (count - 2 * _PARTICLES) // 3))]
    if emulator.edge_share(table) > 0.05:
        # The posterior leans on the edge, so the next round straddles that, as widely as this region.
        free = with_free(target.coordinates(), {"theta": inside["theta"]}, rng)["free"]
        offsets = (free - free.mean(axis=0))[rng.integers(len(free), size=4 * count)]
        theta, log_prior = target.coordinates().from_free(found["free"].mean(axis=0) + offsets)
        extras.append(take(theta, np.flatnonzero(np.isfinite(log_prior))[: count // 2]))
        ahead.append(take(extras[-1], slice(_PARTICLES)))
    if searching:
        nearest = _nearest(target, rows, emulator)
        extras.append(_around(posterior, nearest, int(_NEAREST_SHARE * count)))
        ahead.append(take(nearest, rng.integers(length(nearest), size=_PARTICLES // 4)))
    theta = take(join([*extras, widened]), rng.permutation(count))
    return Plan(theta, join(ahead), draws, Round(length(rows), length(inside), table.mean(axis=0), table.std(axis=0)))
