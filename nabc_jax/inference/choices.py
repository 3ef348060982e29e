"""The one place that asks what kind of problem this is, and chooses its source, its learner and its posterior."""

import warnings

import jax

from ..data.data_sets import DataSets
from ..data.layout import table_of_rows
from ..errors import NabcWarning
from ..estimators.densities.external import require_density
from ..estimators.parameters import Shapes
from ..estimators.training.trainer import require_optimizer
from ..problem.problem import Problem, target_of
from ..problem.simulators.likelihood import Likelihood
from ..problem.simulators.table import Stored, Table
from ..problem.targets.joint import JointTarget
from ..problem.targets.rows import RowTarget, whole_reader
from ..runs.checkpoint import is_checkpoint_of, stored_identity
from ..runs.context import Path
from ..sequential.learners.base import Learner, LearnerOptions
from ..sequential.learners.pretrained import PretrainedLearner
from ..sequential.learners.rows import RowLearner
from ..sequential.learners.statistics import StatisticsLearner
from ..sequential.posteriors.base import Posterior
from ..sequential.posteriors.groups import GroupPosterior
from ..sequential.posteriors.single import SinglePosterior
from ..sequential.sources.base import Source
from ..sequential.sources.memory import most_kept
from ..sequential.sources.outputs import Outputs
from ..sequential.sources.reuse import reused_simulations
from ..sequential.sources.simulator import SimulatorSource
from ..sequential.sources.table import TableSource
from ..sequential.stages import Alternative, Stages
from ..sequential.state import Records
from ..summaries.learned import Learned

# Values in a data set, past which the rows' errors add up, and their cost grows, until statistics do better.
# Independent rows with no covariates share one pass through the network, and so may be as many as are kept.
_MOST_CELLS = 3000
_MOST_OUTPUT_VALUES = 25_000_000  # that a checkpoint keeps of the simulator's own output, beside the summaries'


def checked(options: LearnerOptions) -> LearnerOptions:
    """The options, once they are known to make sense."""
    if options.density is not None:
        require_density(options.density)
    if options.optimizer is not None:
        require_optimizer(options.optimizer)
    return options


def statistics_target(problem: Problem) -> JointTarget:
    """The problem with each simulation kept as one vector of statistics."""
    target = target_of(problem, "test", joint=True)
    assert isinstance(target, JointTarget)
    return target


def target_for(problem: Problem, wants_rows: bool = False) -> JointTarget:
    """The problem with each simulation kept as rows if that suits it, and else as statistics."""
    return (problem.row_target(wants_rows) if isinstance(problem, Problem) else None) or statistics_target(problem)


def target_for_checkpoint(
    problem: Problem, target: JointTarget, checkpoint: Path | None
) -> tuple[JointTarget, str | None]:
    """The target, unless the checkpoint kept this problem's simulations in the other form; and then a warning too."""
    identity = None if checkpoint is None else stored_identity(checkpoint)
    if checkpoint is None or identity is None or problem.groups is not None:
        return target, None
    keeps_rows = "keeps_rows" in identity
    if keeps_rows == isinstance(target, RowTarget):
        return target, None
    other = problem.row_target(True) if keeps_rows else statistics_target(problem)
    if other is None or not is_checkpoint_of(checkpoint, problem, other):
        return target, None
    kept, wanted = ("rows", "statistics") if keeps_rows else ("statistics", "rows")
    return other, (
        f"The checkpoint {checkpoint} holds the simulations' {kept}, so this fit went on with those. Without it, this "
        f"call would use their {wanted}, and may give another result."
    )


def learns_rows(target: JointTarget, wanted: bool = False) -> bool:
    """Whether the law of the rows is to be learnt."""
    if not isinstance(target, RowTarget) or target.layout.kind == "vector":
        return False
    is_needed = target.groups is not None or bool(target.layout.coding.names)
    return wanted or is_needed or target.layout.kind == "independent" or target.sets.rows.size <= _MOST_CELLS


def shapes_of(target: JointTarget) -> Shapes:
    """The shapes of the parameters that vary, and that the simulator gets."""
    names = target.prior.varying if target.groups is None else target.groups.seen
    return {name: tuple(target.prior.example[name].shape) for name in names}


def learner_for(target: JointTarget, options: LearnerOptions, wants_rows: bool = False) -> Learner:
    """The kind of likelihood that suits a problem with a simulator or a table."""
    if isinstance(target, RowTarget) and learns_rows(target, wants_rows):
        return RowLearner(target, shapes_of(target), options)
    return StatisticsLearner(target, shapes_of(target), options)


def source_for(
    problem: Problem, target: JointTarget, simulations: int, checkpoint: Path | None = None, reuse: Table | None = None
) -> Source:
    """The source of a problem with a simulator or a table."""
    if isinstance(target.simulator, Stored):
        if reuse is not None:
            warnings.warn("reuse is left unused, since the problem's simulator is itself a Table.", NabcWarning, 3)
        return TableSource(target, len(target.simulator.table), simulations)
    values = simulations * sum(leaf.size for leaf in jax.tree.leaves(problem.observed))
    values //= 1 if target.groups is None else len(target.groups.rows)
    has_room = values <= _MOST_OUTPUT_VALUES and simulations <= most_kept(target)
    outputs = Outputs(problem, target, required=False) if checkpoint and has_room else None
    if problem.latent:
        outputs = Outputs(problem, target, required=True, most_values=_MOST_OUTPUT_VALUES / 2)
    return SimulatorSource(
        target, simulations, outputs, None if reuse is None else reused_simulations(problem, target, reuse)
    )


def stages_of(source: Source, learner: Learner) -> Stages:
    """The source and the learner, with the posterior that suits their problem."""
    target = learner.target
    arguments = target, learner.shapes, learner.proposals
    posterior: Posterior = (
        SinglePosterior(*arguments) if target.groups is None else GroupPosterior(*arguments, target.groups)
    )
    return Stages(source, learner, posterior)


def alternative_to(stages: Stages, problem: Problem) -> Alternative | None:
    """The law of the rows, for short data with no `summaries`.

    It does better than that of the values as a whole if the rows are alike. So it does if the values are too many to
    be learnt whole, since projections of them lose a level of noise; unless most are idle, which statistics leave out
    and rows must learn. A user's density is written for the one or the other, so it leaves no choice.
    """
    source, learner, _ = stages
    rows = problem.rows_behind(learner.target) if isinstance(problem, Problem) else None
    if rows is None or not isinstance(learner, StatisticsLearner) or learner.options.density is not None:
        return None
    of_rows = RowLearner(rows, learner.shapes, learner.options)
    learner.pairs = of_rows.pairs

    def is_favoured(records: Records) -> bool:
        are_too_many = bool(learner.target.raw.any()) and learner.do_most_respond(records)
        return are_too_many or of_rows.are_rows_alike(records)

    return Alternative(stages_of(source, of_rows), is_favoured)


def _observed_for(problem: Problem, target: JointTarget, likelihood: Likelihood) -> DataSets:
    """The observed data, with their rows too if the likelihood's statistics are projections of those."""
    observed = target.observed_sets
    if isinstance(target, RowTarget) or likelihood.statistics is None or likelihood.statistics.projection is None:
        return observed
    for summary in problem.summaries.values():
        if isinstance(summary, Learned):
            values = whole_reader(problem.as_given, False, summary.extract).values
            return observed._replace(rows=table_of_rows(values, summary.form)[None])
    return observed


def pretrained_learner(
    problem: Problem, target: JointTarget, likelihood: Likelihood, robust: bool
) -> PretrainedLearner:
    """The learner of a problem whose simulator is a `Likelihood`."""
    target.compiled = likelihood.programs_for(target.prior, target.compiled)
    return PretrainedLearner(target, likelihood, _observed_for(problem, target, likelihood), robust)
