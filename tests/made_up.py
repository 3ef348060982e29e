"""Results made without a sampler, for the tests of what reads them."""

import dataclasses

import numpy as np

import nabc_jax as nabc
from nabc_jax.results.record import SummaryRecord
from nabc_jax.results.result import Result


def result_of(particles, weights=None, *, calibration=None, **changes):
    count = len(next(iter(particles.values())))
    weights = np.ones(count) / max(count, 1) if weights is None else weights / weights.sum()
    record = SummaryRecord(
        kind="Rate",
        observed=np.arange(1.0, 31.0),
        calibration=calibration or nabc.calibrate(nabc.Rate, 30),
        reference=np.float64(15.5),
        acceptance_rate=0.125,
        scores={"distance": np.linspace(0, 1, count, dtype=np.float32)},
        proposal_scores={"distance": np.array([0.5, np.nan, np.inf])},
        examples=np.ones((2, 5)),
    )
    result = Result(
        sampler="rejection",
        acceptance="test",
        stop_reason="completed",
        calibrated=True,
        samples=particles,
        particles=particles,
        weights=weights,
        ess=float(1 / np.sum(weights**2)) if count else 0.0,
        simulations=8 * count,
        non_finite=0,
        acceptance_rate=0.125,
        tests={"rate": record},
        proposals={name: draws[:3] for name, draws in particles.items()},
        bounds={name: (np.array(-np.inf), np.array(np.inf)) for name in particles},
    )
    return dataclasses.replace(result, **changes)


def assert_same(a, b):
    """Equal in type, order, dtype, shape and value, all the way down."""
    assert type(a) is type(b)
    if dataclasses.is_dataclass(a):
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, dict):
        assert_same(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        for x, y in zip(a, b, strict=True):
            assert_same(x, y)
    else:
        np.testing.assert_array_equal(a, b, strict=True)
