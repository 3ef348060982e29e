import multiprocessing
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import pytest
from problems import (
    SAMPLERS,
    assert_follows,
    assert_same_run,
    host_exponential,
    on_host,
    plain,
    rate_acceptance,
    rate_problem,
)

import nabc_jax as nabc

every_sampler = pytest.mark.parametrize("sampler", SAMPLERS)


def hosted(function, **options):
    return rate_problem(simulate=nabc.HostSimulator(function), **options)


def portable():
    """A lambda travels by value, so that workers need not import JAX with the tests' modules."""
    return hosted(lambda rng, theta, size: rng.exponential(theta["scale"], size))


@pytest.mark.parametrize("acceptance", ["test", "smooth"])
@every_sampler
def test_host_posterior_is_right_and_the_same_on_threads(sampler, acceptance):
    result, grid = SAMPLERS[sampler](0, on_host(), draws=500, acceptance=acceptance), np.linspace(0.2, 4, 4000)
    assert_follows(result.samples["scale"], result.ess, grid, rate_acceptance(grid, acceptance))
    assert result.tests["rate"].examples.shape == (200, on_host().size)
    with ThreadPoolExecutor(3) as pool:
        assert_same_run(SAMPLERS[sampler](0, on_host(), draws=500, acceptance=acceptance, executor=pool), result)


def test_processes_give_the_same_draws_and_a_forking_pool_is_refused():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_run(nabc.smc(0, portable(), draws=300, executor=pool), nabc.smc(0, on_host(), draws=300))
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.raises(nabc.InputError, match="spawn"),
    ):
        nabc.smc(0, on_host(), executor=pool)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_killing_a_dask_worker_loses_nothing(tmp_path):
    from distributed import Client, LocalCluster

    marker, parent = str(tmp_path / "killed"), os.getpid()

    def simulate(rng, theta, size):
        if os.getpid() != parent and 0.99 < theta["scale"] < 1.01:
            try:
                os.mkdir(marker)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        return rng.exponential(theta["scale"], size)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        result = nabc.smc(0, hosted(simulate), draws=300, executor=client)
    assert os.path.isdir(marker)
    assert_same_run(result, nabc.smc(0, on_host(), draws=300))


@pytest.mark.filterwarnings("ignore:The posterior .* piles")
@every_sampler
def test_each_proposal_has_its_own_stream_and_lies_in_the_support(sampler):
    seen, buffer = [], np.empty(1000)

    def simulate(rng, theta, size):
        seen.append((theta["scale"], rng.random()))
        buffer[:size] = rng.exponential(theta["scale"], size)
        return buffer[:size]

    problem = hosted(simulate, prior=dist.Uniform(1.0, 2.0, validate_args=False))
    seen.clear()
    result = SAMPLERS[sampler](0, problem, draws=400)
    scales, firsts = np.array(seen).T
    assert scales.min() >= 1 and scales.max() <= 2 and len(scales) >= result.simulations
    assert len(set(seen)) == len(seen) and (sampler == "mcmc" or len(set(firsts)) == len(seen))
    assert len(np.unique(result.tests["rate"].examples[:, 0])) == 200  # the reused buffer was copied


@every_sampler
def test_an_exception_names_its_parameters_and_keeps_the_checkpoint(sampler, tmp_path):
    calls, path = [], tmp_path / "run.npz"

    def simulate(rng, theta, size):
        calls.append(theta)
        if len(calls) == 1800:
            raise ZeroDivisionError("no hosts left")
        return host_exponential(rng, theta, size)

    with pytest.raises(nabc.SimulatorError, match="ZeroDivisionError: no hosts left") as caught:
        SAMPLERS[sampler](0, hosted(simulate), draws=500, checkpoint=path)
    assert caught.value.theta == calls[-1] and f"scale = {calls[-1]['scale']}" in str(caught.value)
    calls.clear()
    mended = hosted(lambda *args: calls.append(None) or host_exponential(*args))
    result = SAMPLERS[sampler](0, mended, draws=500, checkpoint=path)
    assert len(calls) < result.simulations - 1000
    assert_same_run(result, SAMPLERS[sampler](0, on_host(), draws=500))


@every_sampler
def test_a_simulator_that_always_raises_ends_the_run(sampler):
    problem = hosted(lambda rng, theta, size: 1 / 0)
    with pytest.raises(nabc.SimulatorError, match="scale = .*ZeroDivisionError"):
        SAMPLERS[sampler](0, problem)


def test_values_that_run_short_in_mid_run_name_their_parameters():
    problem = hosted(lambda rng, theta, size: host_exponential(rng, theta, 3 if theta["scale"] > 3.99 else size))
    with pytest.raises(nabc.InputError, match=r"'scale': 3\.99.*too few values, 3"):
        nabc.rejection(0, problem)


DISTRIBUTED = """
import sys, jax
port, rank, folder = sys.argv[1:4]
sys.path[:0] = sys.argv[4:]
jax.config.update("jax_num_cpu_devices", 1)
address = f"127.0.0.1:{port}"
options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
jax.distributed.initialize(address, 2, int(rank), **options)
import problems
assert jax.device_count() == 2 and jax.local_device_count() == 1
for name, sampler in problems.SAMPLERS.items():
    sampler(0, problems.plain(), draws=400, checkpoint=f"{folder}/{name}.npz").save(f"{folder}/{name}{rank}.nc")
"""


def test_two_jax_processes_give_the_draws_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    commands = ([sys.executable, "-c", DISTRIBUTED, str(port), str(rank), tmp_path, *sys.path] for rank in range(2))
    children = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [child.wait(timeout=200) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()
            child.wait()
    for name, sampler in SAMPLERS.items():
        for rank in range(2):
            assert_same_run(nabc.load(tmp_path / f"{name}{rank}.nc"), sampler(0, plain(), draws=400))
