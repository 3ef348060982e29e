"""From the supplement: the prior that is uniform on rho, and the MA(1) link function."""

import numpy as np
from matplotlib.patches import Rectangle

from experiments.ma1_grid import A_EDGE, THETA0
from experiments.paper import ma1_example
from nabc_jax.models import ma1

from .figure_3 import posterior
from .output import GREY, Output, map_errors, panels


def _induced_prior(output: Output) -> None:
    figure, (ax,) = panels(["Prior induced by a uniform one on ρ"], 1)
    a, natural = np.linspace(-A_EDGE, A_EDGE, 121)[:, None], (0.3, 1.7)
    prior: dict = ma1.uniform_on_rho((-A_EDGE, A_EDGE), natural)
    given = prior["sigma2"]({"a": a})
    sigma2 = np.asarray(given.low + (given.high - given.low) * np.linspace(0, 1, 2))
    density = np.exp(np.asarray(prior["a"].log_prob(a))) / np.asarray(given.high - given.low)
    mesh = ax.pcolormesh(a * np.ones(2), sigma2, density * np.ones(2), shading="gouraud", rasterized=True)
    corner, height = (-A_EDGE, natural[0]), natural[1] - natural[0]
    ax.add_patch(Rectangle(corner, 2 * A_EDGE, height, fill=False, linestyle=":", label="the ranges that it covers"))
    figure.colorbar(mesh, label="density")
    ax.set(xlabel="a", ylabel="σ²", xlim=(-0.5, 0.5), ylim=(0, 2.4))
    ax.legend(loc="upper center")
    output.figure("induced_prior", figure)


def draw(output: Output) -> None:
    """Two figures."""
    _induced_prior(output)
    figure, axes = panels(["The link at σ² = 1", "Error of the MAP estimate", "Standard ABC"], 3)
    theta = {"a": np.linspace(-0.8, 0.8, 161), "sigma2": np.ones(161)}
    variance, z = np.asarray(ma1.link(THETA0))
    rho = np.asarray(ma1.link(theta, variance, np.tanh(z)))
    axes[0].plot(theta["a"], rho[:, 0], label="ρ₁, variance")
    axes[0].plot(theta["a"], rho[:, 1], label="ρ₂, correlation")
    axes[0].plot(theta["a"], np.abs(np.linalg.det(ma1.jacobian(theta, variance))), "--", label="|det ∂L|")
    axes[0].axvline(THETA0["a"], color=GREY, linestyle=":", linewidth=0.8)
    axes[0].set(xlabel="a")
    axes[0].legend(loc="lower right")
    map_errors(axes[1], output.study("sample_size").load("ma1"), 1, "σ²")
    posterior(axes[2], ma1_example.fit(output.study("ma1_example"), 0.1, "standard"))
    output.figure("ma1_link", figure)
