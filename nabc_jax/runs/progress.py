"""The progress bar, on standard error."""

import sys
from typing import TYPE_CHECKING

import jax

if TYPE_CHECKING:
    from rich.progress import Progress as Bar


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """A bar of the acceptance and the time left in a stage. `wanted=None` shows it to a terminal or notebook."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = (_watched() if wanted is None else wanted) and jax.process_index() == 0
        self._bar: Bar | None = None
        self._label = ""

    def __enter__(self) -> None:
        if self._wanted:
            from rich import console, progress

            columns = (
                "{task.description}",
                progress.BarColumn(bar_width=20),
                "{task.fields[figures]}",
                progress.TimeRemainingColumn(),
                "left",
            )
            self._bar = progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False)
            self._task = self._bar.add_task("compiling", total=None, figures="")
            self._bar.start()

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def show(self, label: str, done: float, goal: float, acceptance: float, simulations: int) -> None:
        """Update the bar. A new label starts a new estimate of the time left."""
        if self._bar is None:
            return
        rate = f"acceptance {100 * acceptance:.3g}%, " if acceptance >= 0 else ""
        figures = f"{min(done, goal):,.0f}/{goal:,.0f}, {rate}{simulations:,} simulated"
        update = self._bar.update if label == self._label else self._bar.reset
        update(self._task, description=label, total=goal, completed=min(done, goal), figures=figures)  # pyright: ignore[reportArgumentType]
        self._label = label
