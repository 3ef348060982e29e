"""`indirect` with groups: one learnt law serves them all, and each simulation is of one."""

from copy import copy
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..estimators.interface import Simulations, table_of
from ..estimators.region import LEANING
from ..estimators.scores import pulls_of
from ..host.groups import GROUP
from ..numerics.rows import Rows, join, length, take
from ..posterior.groups.chains import GroupChains
from ..problem.groups import Groups
from ..problem.priors.hierarchy import Pooled
from ..problem.priors.prior import Theta
from ..results.emulator import Emulator
from ..results.result import labelled_columns
from ..results.verdict import Verdict, listed
from ..runs.method import Draws
from ..runs.run import Run
from ..simulation import streams
from ..simulation.backend import prior_sample
from .conclusion import stated
from .errors import FEWEST_FRESH, MORE, NOT_YET, SHARED_ERROR, Error, unsteady
from .learner import Round
from .method import Indirect, Learning
from .rounds import Plan
from .row_checks import row_findings
from .stored import FromTable
from .strays import hidden_rows

CHAINS = 32  # enough to fit each group's quadratic within a few sweeps
_FIRST_SWEEPS, _SWEEPS = 48, 32  # of a warm-up from nothing, and from the last round's chains
_FIRST_POWER = 0.02
_WIDENING = 0.25  # the greatest power of one group's likelihood by which simulations spread about it
_GUIDES = 4096
_ENOUGH, _TOO_FEW = 1000, 200  # effective draws, at which the chains stop, and below which they fail their check
_MOST_SWEEPS, _LOOK = 1200, 40
_R_HAT = 1.05
_WATCHED = 100  # entries of the groups' parameters on which the effective draws are counted


def hierarchy_of(target: Any) -> Pooled:
    """It is compiled once for a problem."""
    if "hierarchy" not in target.compiled:
        target.compiled["hierarchy"] = Pooled(target.groups)
    return target.compiled["hierarchy"]


def chains_for(target: Any, emulator: Emulator, rng: np.random.Generator) -> GroupChains:
    """They have not started."""

    def logs(table: np.ndarray, which: np.ndarray) -> np.ndarray:
        return emulator.likelihood.member_logs(table, emulator.encoded, which)

    return GroupChains(hierarchy_of(target), emulator.shapes, logs, len(target.groups.rows), rng)


def warm_chains(
    target: Any, emulator: Emulator, last: Theta | None, simulated: Theta, rng: np.random.Generator, final: bool = True
) -> tuple[GroupChains, Emulator]:
    """Chains on the posterior, from the `last` ones or else from among simulations; and the emulator with any stray
    rows hidden.
    """
    quick = chains_for(target, replace(emulator, rows=emulator.likelihood.with_members(1)), rng)
    if last is None:
        last = quick.start_among(simulated, CHAINS).warmed(_FIRST_SWEEPS, 1.0, _FIRST_POWER).theta
    if not final:
        return quick.start_at(last).warmed(_SWEEPS, 1.0, _WIDENING), emulator
    if emulator.likelihood.robust and emulator.likelihood.model.context.kind != "independent":
        table = table_of(emulator.shapes, take(last, slice(8 * quick.groups)))
        emulator = replace(emulator, hidden=hidden_rows(emulator.likelihood, target.sets, table))
    return chains_for(target, emulator, rng).start_at(last).warmed(_FIRST_SWEEPS, 1.0), emulator


def whole(groups: Groups, theta: Theta) -> Theta:
    """From parameters that go to the groups in turn, to draws with a value for each group."""
    count = len(groups.rows)
    return {
        name: x.reshape(-1, count, *x.shape[1:]) if name in groups.own else x[::count]
        for name, x in theta.items()
        if name != GROUP
    }


def reported(target: Any) -> Any:
    """The target as a result sees it: with the prior of all the groups."""
    if "whole" not in target.compiled:
        other = target.compiled["whole"] = copy(target)
        other.prior, other.compiled = target.groups.whole_prior(), {}
    return target.compiled["whole"]


def _sampled(chains: GroupChains, draws: int) -> tuple[list[tuple[Theta, np.ndarray]], float, float]:
    """The parameters and log likelihoods at each sweep, until they are enough; their effective number; and R-hat."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    kept, watched, size, r_hat = [], [], 0.0, np.inf
    columns = chains.rng.permutation(chains.state.own[0].size)[:_WATCHED]
    while len(kept) < _MOST_SWEEPS and (size < min(_ENOUGH, draws) or CHAINS * len(kept) < min(draws, 4 * _ENOUGH) / 2):
        for _ in range(_LOOK):
            chains.sweep()
            state = chains.state
            kept.append((state.point.theta, (state.logs - state.logs.mean(axis=2, keepdims=True)).astype(np.float32)))
            watched.append(np.concatenate([state.shared, state.own.reshape(CHAINS, -1)[:, columns]], axis=1))
        walks = np.swapaxes(watched, 0, 1) + 1e-12 * chains.rng.standard_normal((CHAINS, len(watched), 1))
        sizes, shared = np.abs(effective_sample_size(walks)), chains.state.shared.shape[1]
        size, r_hat = float(sizes.min()), float(split_gelman_rubin(walks).max())
        # Once nearly all are far past enough, more sweeps would not free the few groups whose chains are stuck.
        if (
            min(sizes[:shared].min(initial=np.inf), np.quantile(sizes, 0.1)) > 2 * min(_ENOUGH, draws)
            and CHAINS * len(kept) >= draws
        ):
            break
    return kept, size, r_hat


def _errors(groups: Groups, draws: Theta, apart: np.ndarray, common: dict[str, np.ndarray], bias: float) -> Theta:
    """For each parameter, the errors of its means and sds, along a first axis. `apart` is by (draws, groups, members).

    A small change of the log likelihood moves a mean by its covariance with that parameter.
    """
    found, members = {}, apart.shape[2]
    apart = apart - apart.mean(axis=0)
    total = apart.sum(axis=1)
    for name, x in draws.items():
        z = ((x - x.mean(axis=0)) / (x.std(axis=0) + 1e-30)).reshape(
            len(x), apart.shape[1] if name in groups.own else 1, -1
        )
        shifts = np.array(
            [
                np.einsum("ngk,ngm->gkm", y, apart if name in groups.own else total[:, None]) / len(x)
                for y in (z, z * z / 2)
            ]
        )
        squares = SHARED_ERROR**2 * np.sum(shifts**2, axis=-1) / (members - 1) / members
        # So few members can agree by chance, but not on every group too.
        squares = (squares + squares.mean(axis=(1, 2), keepdims=True)) / 2
        shared = np.ravel(common.get(name, 0.0)) ** 2 * (1 if name in groups.own else apart.shape[1])
        squares[0] += bias**2 * (name in common) + shared
        found[name] = np.sqrt(squares).reshape(2, *x.shape[1:])
    return found


def grouped_draws(
    target: Any,
    emulator: Emulator,
    chains: GroupChains,
    fresh: Simulations | None,
    count: int,
    tested: bool,
    known_error: float = 0.0,
) -> Draws:
    """The posterior of all the groups, with its errors and checks.

    `fresh` simulations measure the bias, or else it is known.
    """
    groups, rng = target.groups, chains.rng
    kept, size, r_hat = _sampled(chains, count)
    order = rng.permutation(CHAINS * len(kept))
    sweep, chain = np.divmod(np.resize(order, max(count, min(len(order), _ENOUGH))), CHAINS)
    theta, apart = jax.tree.map(lambda *x: np.stack([x[at][k] for at, k in zip(sweep, chain, strict=True)]), *kept)
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in theta.items()}
    draws, faults, common, bias = whole(groups, flat), [], dict.fromkeys(emulator.shapes, np.zeros(1)), known_error
    if fresh is not None and fresh.data.valid.sum() < FEWEST_FRESH:
        faults.append("too few fresh simulations succeeded to check it")
    elif fresh is not None:
        pulls, ends = (
            pulls_of(emulator.likelihood, fresh, rng),
            np.cumsum([np.prod(x, dtype=int) for x in emulator.shapes.values()]),
        )
        common, bias = dict(zip(emulator.shapes, np.split(pulls.common, ends[:-1]), strict=True)), pulls.bias
    info = {"groups": {"labels": groups.labels, "own": groups.own, "rows": list(groups.rows)}}
    varying = {name: draws[name] for name in draws if name in groups.prior.varying}
    errors = labelled_columns(_errors(groups, varying, apart, common, bias), info["groups"])
    labels, (means, sds) = list(errors), np.transpose(list(errors.values()))
    # Among many groups, one or two may be far off by chance alone, and their own stated errors say so.
    bars = [np.inf if len(labels) <= 50 else np.quantile(x, 0.98) for x in (means, sds)]
    own = np.array([label.partition("[")[0] in groups.own for label in labels])
    usual = [np.where(own, np.minimum(x, bar), x) for x, bar in zip((means, sds), bars, strict=True)]
    error = Error(usual[0], usual[1], 0.0, means, means)
    findings = row_findings(target, emulator, fresh, flat, tested, rng)
    if all(check.passed for check in findings.checks if check.name in ("fit", "rows")):
        leaning = emulator.edge_share(table_of(emulator.shapes, take(flat, slice(100_000)))) > LEANING
        faults += unsteady(labels, error) + ["the posterior leans on the edge of the simulations"] * leaning
    message = (
        f"Its error is up to {error.mean.max():.2f} sd in a posterior mean, with any bias that unseen simulations show."
    )
    mixed = size >= min(_TOO_FEW, count / 2) and r_hat < _R_HAT
    checks = [
        Verdict("emulator", False, f"{NOT_YET} {listed(faults)}.", MORE)
        if faults
        else Verdict("emulator", True, message),
        Verdict(
            "sampling",
            mixed,
            f"The {CHAINS} chains gave {size:,.0f} effective draws or more of each parameter, and R-hat is at "
            f"most {r_hat:.3f}.",
            ""
            if mixed
            else (
                "They have not mixed. The posterior may have several modes: a prior that rules out all but one "
                "would help."
            ),
        ),
        *findings.checks,
    ]
    info |= findings.info | stated(labels, Error(means, sds, 0.0, means, means)) | {"effective_draws": min(size, count)}
    ess = max(1 / (1 / min(size, count) + np.max(error.mean) ** 2), 1.0)
    return Draws(
        take(draws, slice(count)),
        np.full(count, 1 / count),
        ess,
        info=info,
        checks=tuple(checks),
        emulator=emulator,
        outliers=findings.outliers,
        target=reported(target),
    )


class GroupedIndirect(Indirect):
    """A state's `posterior` is where the chains stand, and goes to the groups in turn."""

    def planned(self, run: Run, state: Learning, searching: bool) -> Plan:
        rows, rng = state.ordered(), self.rng(run, streams.FITTING, len(state.history))
        emulator, inside = self.learner.fitted(rows, state.guides, False, rng)
        chains = warm_chains(self.target, emulator, state.posterior, self._starts(rows), rng, final=False)[0]
        spread = chains.hierarchy.free(prior_sample(self.target, 1024), rng)[0].std(axis=0)
        power = min(_WIDENING, 2 * self.learner.power)
        table = table_of(emulator.shapes, guides := chains.widened(_GUIDES, power, spread))
        record = Round(length(rows), len(inside), table.mean(axis=0), table.std(axis=0))
        return Plan(lambda count: chains.widened(count, power, spread), guides, chains.theta, record)

    def _starts(self, rows: Rows) -> Theta:
        """Simulations' parameters. A table holds none of the population's, so those come from the prior."""
        theta = take(rows["theta"], slice(-1024, None))
        known = take(prior_sample(self.target, 1024), slice(length(theta)))
        return theta | {name: known[name] for name in self.target.groups.population if "stored" in rows}

    def finalised(self, run: Run, state: Learning, checking: int, narrows: bool = True) -> Learning:
        """The check's simulations are at the last round's draws, so the final emulator need not be sampled twice."""
        if state.posterior is None:
            state = replace(state, posterior=self.planned(run, state, False).posterior)
        last: Any = state.posterior
        picks = np.resize(self.rng(run, streams.CHECKING, state.trained).permutation(length(last)), checking)
        return state.queued(take(last, picks))

    def concluded(self, run: Run, state: Learning) -> Draws:
        learner, rows, rng = self.learner, state.ordered(), self.rng(run, streams.DRAWING, state.trained)
        run.progress.show("sampling the groups", state.simulations, state.budget, np.nan, state.simulations)
        chains, emulator = warm_chains(
            self.target, self.final(run, state).emulator, state.posterior, self._starts(rows), rng
        )
        unseen = [
            take(rows, slice(state.trained, None)),
            take(rows, np.flatnonzero(learner.unseen(rows)[: state.trained])[::-1]),
        ]
        fresh = learner.simulations(join(unseen))
        fresh = fresh.take(np.flatnonzero(emulator.region.holds(fresh.table)))
        return grouped_draws(self.target, emulator, chains, fresh, self.draws, getattr(learner, "tested", False))

    def finish(self, run: Run, state: Learning, complete: bool) -> Draws:
        draws = super().finish(run, state, complete)
        if draws.emulator is not None:
            return draws
        theta = draws.theta and whole(self.target.groups, draws.theta)
        count = length(theta) if theta else 0
        return replace(draws, theta=theta, weights=np.ones(count) / max(count, 1), target=reported(self.target))


class GroupsFromTable(GroupedIndirect, FromTable):
    """Each row of the table is one group's simulation."""

    def for_the_check(self, emulator: Emulator, held: Rows) -> Rows:
        return held

    def with_next_rows(self, run: Run, state: Learning, draws: Draws) -> Draws:
        """The emulator's own check tells whether the table surrounds the groups."""
        return draws
