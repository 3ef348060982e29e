"""`nabc propose`: the parameter rows to simulate next, with any program."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..arguments import whole_number
from ..errors import InputError
from .options import Seed, whole
from .output import require_output, tell, write_table
from .runtime import start_jax

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray

    from ..problem.priors.prior import Theta
    from ..results.result import Result

_MOST_ROWS = 5_000_000
_WIDER = 2.0  # than the groups' posterior, so that the rows surround it


def _from_prior(texts: list[str], count: int, seed: int) -> "Theta":
    import jax

    from ..models.model import Model
    from ..problem.priors.prior import Prior
    from .assignments import choose_prior, of_one_group
    from .stored import named_by

    prior = Prior(of_one_group(choose_prior(texts, [], Model("propose", named_by(texts), print, dict, dict), None)[0]))

    def drawn(prior: Prior) -> "Theta":
        def draw(key: "PRNGKeyArray") -> "Theta":
            return prior.sample(lambda position: jax.random.fold_in(key, position))

        keys = jax.random.split(jax.random.key(seed), count)
        return prior.in_order(jax.device_get(jax.jit(jax.vmap(draw))(keys)))

    if not prior.is_too_fine(rows := drawn(prior)):
        return rows
    with jax.enable_x64(True):
        return drawn(prior.in_float64)


def _about_the_groups(result: "Result", count: int, seed: int) -> "Theta":
    """Each row is for one group. The shared parameters spread as if that group alone had been seen."""
    import numpy as np

    from ..data.factors import levels_in

    rng, record = np.random.default_rng(seed), result.info["groups"]
    groups = len(record["labels"])
    draw, group, rows = rng.integers(len(result.weights), size=count), rng.integers(groups, size=count), {}
    assert result.emulator is not None
    for name in result.emulator.shapes:
        x = result.particles[name]
        bounds = [np.broadcast_to(side, x.shape[1:]) for side in result.bounds[name]]
        if (levels := levels_in(record, name)) is None:
            values, centre, (low, high) = x[draw], x.mean(axis=0), bounds
        else:
            own = levels.of_groups[group]
            values, centre, (low, high) = x[draw, own], x.mean(axis=0)[own], [side[own] for side in bounds]
        wide = centre + _WIDER * (groups / (1 if levels is None else len(levels.labels))) ** 0.5 * (values - centre)
        rows[name] = np.where((wide > low) & (wide < high), wide, values)
    return rows


def _from_run(path: Path, count: int, seed: int) -> "Theta":
    import numpy as np

    from .learnt import saved_run

    result = saved_run(path)
    if "groups" in result.info and result.emulator is not None:
        return _about_the_groups(result, count, seed)
    held = len(next(iter(result.proposals.values()), ()))
    if result.sampler != "indirect" or not held:
        raise InputError(
            f"{path} is not a finished run of indirect with simulations, so it has no rows to propose. Give --prior."
        )
    if count > held:
        tell(f"Note: the run holds {held:,} rows, so some repeat. Give each row its own random seed.")
    picks = np.resize(np.random.default_rng(seed).permutation(held), count)
    return {name: x[picks] for name, x in result.proposals.items() if name not in result.info.get("fixed", ())}


def propose(
    run: Annotated[Path | None, Argument(metavar="[RUN.nc]", help="The last fit.", readable=False)] = None,
    count: Annotated[int, whole("The rows to write.")] = 1000,
    prior: Annotated[
        list[str] | None, Option(metavar="NAME=LAW", help="In the place of a run, for the first rows. Repeat for each.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(help="The CSV file to write. Default: standard output.")] = None,
) -> None:
    """Write the parameters to simulate next: from the prior, or about a run's posterior."""
    if (run is None) == (not prior):
        raise InputError("Give either a run, or --prior for the first rows.")
    if whole_number("--count", count) > _MOST_ROWS:
        raise InputError(f"--count must be at most {_MOST_ROWS:,}, not {count:,}.")
    if out is not None:
        require_output(out, *filter(None, [run]))
    start_jax()
    from ..results.record import labelled_columns

    columns = labelled_columns(_from_prior(prior or [], count, seed) if run is None else _from_run(run, count, seed))
    write_table(columns, out)
