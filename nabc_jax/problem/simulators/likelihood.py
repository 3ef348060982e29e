"""A learnt likelihood as a user holds it: a pytree with `log_prob` and `sample`, which can stand in for a simulator.

Its file is an archive with the `format` "nabc_jax likelihood". Format 1 records only the bounds of the covariates and
the length of a series. It counted covariates of `datetime.date` from the year 1: such a file is known by its range, and
takes dates of any type.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from ...data.layout import FixedDesign, Layout
from ...data.outcomes import OutcomeCoding
from ...errors import InputError, NabcWarning
from ...estimators.combined import Correction, Parts
from ...estimators.latent.layout import LatentLayout
from ...estimators.latent.smoother import Smoother
from ...estimators.older_formats import with_present_names
from ...estimators.parameters import Shapes, broadcast_parameters
from ...estimators.region import LEANING
from ...estimators.rows.likelihood import RowLikelihood
from ...estimators.statistics.features import FeatureMap
from ...estimators.statistics.likelihood import StatisticsLikelihood
from ...numerics.arrays import array_namespace, to_jax
from ...storage.archive import Header, read_archive, read_header, write_archive
from ...storage.atomic import PathLike
from ...storage.records import from_plain, to_plain
from ...user_types import UserData
from ..priors.prior import Entry, Prior
from .conversion import DataFormat
from .distribution import learnt_distribution
from .last_prior import LAST_PRIORS, LastPrior, Programs

FORMAT = "nabc_jax likelihood"
VERSION = 2

_OWN_DENSITY = "A likelihood with a density of your own cannot be saved, since a file holds no code."


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """A learnt likelihood: what `learn` gives, and `Result.likelihood`. It is a JAX pytree.

    As a problem's `simulate`, it lets `indirect` fit new data with no simulator. If the problem's summaries apply a
    function of yours, it is the likelihood of what that function gives, and `log_prob` takes those values.

    Attributes:
        shapes: Those of its parameters, by name.
        simulations: The number that it was learnt from.
        length: The rows of a typical one; 1 if it is of statistics.
        error: Its error in a posterior mean, in sds, as it was measured on data sets of that length.
    """

    shapes: Shapes
    simulations: int
    length: float
    error: float
    bounds: Float[np.ndarray, "2 parameters"]  # the least and greatest of each, among the simulations
    labels: list[str]  # of the statistics, or of the features that they are learnt from
    statistics: StatisticsLikelihood | None = None
    rows: RowLikelihood | None = None
    layout: Layout | None = None  # of the rows
    covariate_bounds: Float[np.ndarray, "2 covariates"] = field(default_factory=lambda: np.zeros((2, 0)))
    longest: int = 0  # the most rows that a simulation had
    shortest: int = 0
    share: float = 0.0  # of the statistics, beside the rows
    correction: Correction | None = None
    features: FeatureMap | None = None  # from the data to what `labels` names, unless a user's function does that
    template: PyTree = None  # an empty batch of data sets, which shows their form
    is_local: bool = False  # whether it was learnt near one posterior, and not over the whole prior
    # Each wide stretch in which a covariate had no value: the covariate's place, and the two ends.
    covariate_gaps: list[tuple[int, float, float]] = field(default_factory=list)
    design: FixedDesign | None = None  # of its simulations; None in an older file
    outcomes: OutcomeCoding = field(default_factory=OutcomeCoding)  # how words and times in the data become numbers
    smoother: Smoother | None = None  # the law of the latent entries, if its problem had any
    latent_layout: LatentLayout | None = None

    def log_prob(self, theta: Mapping[str, ArrayLike], data: UserData, covariates: UserData = None) -> Array:
        """The log likelihood of one data set. It is pure JAX, with gradients in `theta` and in numeric covariates.

        Outside the region of its simulations it keeps the value at the edge, less a penalty that grows steeply.

        Args:
            theta: The parameters by name. Leading axes broadcast, and give as many values.
            data: One data set, like the observed. NaN marks a missing value. Where the number of rows varies, rows of
                NaN at the end are padding, as in the draws of `sample`.
            covariates: Those of each row, if it was learnt with any.
        """
        parameters, batch = broadcast_parameters(self.shapes, theta)
        data_set = self.data_format.data_set(data, covariates)
        parts = self.parts_for([data_set.rows.shape[1]]) if self.is_local else Parts(self.rows, self.statistics)
        likelihood = parts.assemble()
        if array_namespace(likelihood, data_set) is not np:  # otherwise the data are encoded in float64
            likelihood, data_set = to_jax((likelihood, data_set))
        if self.rows is not None and self.rows.model.context.by_length:
            data_set = data_set.unpadded()
        encoded = to_jax(likelihood.encode(data_set))
        return jnp.reshape(to_jax(likelihood).log_prob(parameters, encoded), batch)  # pyright: ignore[reportArgumentType]

    def sample(self, key: PRNGKeyArray, theta: Mapping[str, ArrayLike], covariates: UserData = None) -> PyTree:
        """One data set, as arrays like the observed. It is pure JAX, so words and times come as `outcomes` codes them.

        It has a row for each row of the covariates, or else as many as the simulations had. Where that number varied,
        it is drawn too, and NaN fills the rest.

        Args:
            key: A JAX key.
            theta: The parameters by name. Leading axes broadcast, and give as many data sets.
            covariates: Those of each row, if it was learnt with any.
        """
        parameters, batch = broadcast_parameters(self.shapes, theta)
        base = to_jax(self.parts.base)
        whitened = jnp.asarray(base.region.project(parameters)[0])  # pyright: ignore[reportArgumentType]
        if isinstance(base, StatisticsLikelihood):
            self.data_format.require_drawable(base)
            statistics = jax.vmap(base.sample)(jax.random.split(key, len(whitened)), whitened)
            values = jnp.where(base.steps[None] == 1, jnp.round(statistics), statistics)
        else:
            design = jnp.asarray(self.data_format.covariate_matrix(covariates, self.longest), float)[None]
            length_key, row_key = jax.random.split(key)
            lengths = jnp.full(len(whitened), design.shape[1])
            if base.model.context.by_length:
                lengths = base.sample_lengths(length_key, whitened, design)
            values = base.sample(row_key, whitened, design, lengths)
            values = jnp.where(jnp.arange(design.shape[1])[None, :, None] < lengths[:, None, None], values, jnp.nan)
        return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), self.data_format.in_observed_form(values))

    def distribution(
        self, theta: Mapping[str, ArrayLike], covariates: UserData = None, *, size: int | None = None
    ) -> dist.Distribution:
        """The law of data at these parameters, as a numpyro distribution with `log_prob` and `sample`.

        Independent rows lie along the last batch axis, so a parameter may differ by row, and a mixture may be made of
        them. A series, a grid or a vector of statistics is one event. Several columns add an event axis, in the order
        of `layout.columns`.

        Args:
            theta: The parameters by name. Leading axes broadcast.
            covariates: Those of each row, if it was learnt with any.
            size: The rows to draw, if the covariates do not say.
        """
        parameters, batch = broadcast_parameters(self.shapes, theta)
        parameters = parameters.reshape(*batch, -1)
        return learnt_distribution(self.parts.base, self.data_format, parameters, covariates, size, self.longest)

    def covers(self, draws: Mapping[str, ArrayLike]) -> bool:
        """Whether a posterior keeps to the region in which the likelihood holds. If not, it warns.

        Args:
            draws: The parameters by name, with equally weighted draws along the leading axes.
        """
        parameters = np.asarray(broadcast_parameters(self.shapes, draws)[0], float)
        share = self.parts.base.region.edge_share(parameters)
        if share > LEANING:
            message = (
                f"{share:.0%} of these draws lie at the edge of the region in which the emulator was trained, or "
                "beyond it, so they are not the posterior. Run indirect again under this prior."
            )
            warnings.warn(message, NabcWarning, stacklevel=2)
        return share <= LEANING

    def error_for(self, rows: float) -> float:
        """The error for a data set of so many rows. Errors add up, so it grows as the root of their number."""
        return self.error * math.sqrt(max(rows / self.length, 1.0))

    def save(self, path: PathLike) -> None:
        """Write an .npz archive of plain arrays, whole or not at all. `nabc.load` restores it."""
        if jax.tree.structure(self.storable()) != jax.tree.structure(self):
            raise InputError(_OWN_DENSITY)
        try:
            write_archive(path, Header(FORMAT, VERSION), to_plain(self))
        except OSError as error:
            raise InputError(f"Cannot write {path}: {(error.strerror or str(error)).lower()}.") from error

    @property
    def parts(self) -> Parts:
        """All that was learnt."""
        return Parts(self.rows, self.statistics, self.share, self.correction)

    @property
    def data_format(self) -> DataFormat:
        """How a user's data become the arrays that it weighs."""
        return DataFormat(self.layout, self.features, self.template, len(self.labels), self.outcomes)

    def parts_for(self, lengths: list[int]) -> Parts:
        """The parts that hold for data sets of these lengths. A blend and a correction were measured at one size."""
        if self.rows is None:
            return self.parts
        is_measured = self.shortest <= min(lengths) and max(lengths) <= self.longest
        can_blend = not self.share or (self.features is not None and lengths == [self.features.rows])
        return self.parts if is_measured and can_blend else Parts(self.rows)

    def prior_for(self, entries: Mapping[str, Entry]) -> Prior:
        """The prior with these entries: the very one that it last met, if they are the same objects."""
        if self not in LAST_PRIORS or not LAST_PRIORS[self].has(entries):
            LAST_PRIORS[self] = LastPrior(dict(entries), Prior(entries), {})
        return LAST_PRIORS[self].prior

    def programs_for(self, prior: Prior, others: Programs) -> Programs:
        """What was compiled for the prior that `prior_for` last gave; for any other, the `others`."""
        last = LAST_PRIORS.get(self)
        return last.programs if last is not None and last.prior is prior else others

    def storable(self) -> "Likelihood":
        """The likelihood without a researcher's own density, which a file could hold only as code."""
        return replace(
            self, rows=self.rows and self.rows.storable(), statistics=self.statistics and self.statistics.storable()
        )

    def __repr__(self) -> str:
        what = f"{self.layout.kind} rows" if self.layout else f"{len(self.labels)} statistic(s)"
        source = f"from {self.simulations:,} simulations" + (" near one posterior" if self.is_local else "")
        return f"<Likelihood of {what} given {', '.join(self.shapes)}, {source}; error {self.error:.2f} sd>"


_ARRAY_FIELDS = ("bounds", "statistics", "rows", "covariate_bounds", "correction", "features", "template", "smoother")


@dataclass(frozen=True)
class _StaticFields:
    """The fields of a `Likelihood` that are part of its tree's structure. They hold lists, and JAX needs a hash."""

    values: dict[str, object]

    def __hash__(self) -> int:
        return hash(repr(self.values))


def _flatten(likelihood: Likelihood) -> tuple[list[PyTree], _StaticFields]:
    static = {x.name: getattr(likelihood, x.name) for x in fields(likelihood) if x.name not in _ARRAY_FIELDS}
    return [getattr(likelihood, name) for name in _ARRAY_FIELDS], _StaticFields(static)


def _unflatten(static: _StaticFields, children: list[PyTree]) -> Likelihood:
    return Likelihood(**static.values, **dict(zip(_ARRAY_FIELDS, children, strict=True)))  # pyright: ignore[reportArgumentType]


jax.tree_util.register_pytree_node(Likelihood, _flatten, _unflatten)


def with_present_coding(likelihood: Likelihood) -> Likelihood:
    """A likelihood from a file, whose covariates keep the meaning that they had when it was learnt."""
    layout = likelihood.layout
    if layout is None:
        return likelihood
    return replace(likelihood, layout=replace(layout, coding=layout.coding.with_ordinals(likelihood.covariate_bounds)))


def stored_likelihood(path: PathLike) -> Likelihood | None:
    """The likelihood in a file, or None if the file is no archive of one."""
    header = read_header(path)
    if header is None or header.format != FORMAT:
        return None
    if header.version > VERSION:
        raise InputError(
            f"{path} has format {header.version}, and this nabc_jax reads up to {VERSION}: upgrade nabc_jax."
        )
    try:
        tree = read_archive(path)
        if header.version == 1:
            tree |= with_present_names({name: tree[name] for name in ("rows", "statistics")})
        return with_present_coding(from_plain(Likelihood, tree))
    except Exception as error:
        raise InputError(f"{path} is truncated or damaged.") from error
