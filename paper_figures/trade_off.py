"""Beyond the paper: KL against acceptance for ABC* and standard ABC, on the normal variance, by quadrature."""

from .output import BLUE, VERMILION, Output, column, panels


def draw(output: Output) -> None:
    """Per simulation, and per simulated value, since ABC* simulates more values."""
    rows = output.study("power_curves").rows("trade_off")
    ours, standard = ([row for row in rows if row["method"] == name] for name in ("ABC*", "standard"))
    figure, axes = panels(["By simulations", "By simulated values"], 2, height=3.3)
    for ax, label, share in zip(axes, ("acceptance (%)", "draws from 1,000 simulated values"), (0, 1), strict=True):
        x = [column(part, "acceptance") * (1000 / column(part, "m") if share else 100) for part in (ours, standard)]
        ax.plot(x[1], column(standard, "kl"), color=VERMILION, label="standard ABC, as its tolerance varies")
        ax.plot(x[0], column(ours, "kl"), "o-", ms=3, color=BLUE, label="ABC*, as its peak power varies")
        for at, row in zip(x[0], ours, strict=True):
            if row["setting"] in (0.3, 0.5, 0.9, 0.999):
                shift, side = ((-5, -3), "right") if share and row["setting"] > 0.8 else ((5, -8), "left")
                text = f"{row['setting']:g}"
                ax.annotate(text, (at, row["kl"]), shift, textcoords="offset points", color=BLUE, ha=side)
        ax.set(yscale="log", xlabel=label, ylabel="KL(exact ‖ ABC)", xlim=(0, 3.5 if share else 22), ylim=(1e-6, 0.5))
    axes[0].legend(loc="lower right")
    output.figure("kl_against_acceptance", figure)
