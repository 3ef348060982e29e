"""Table 1: the accuracy of standard ABC and ABC*, beside the paper's numbers."""

from typing import Any

from experiments import comparison

from .output import Output

_MODELS = {"normal": "Normal variance", "ma1": "MA(1)", "influenza": "Influenza"}


def draw(output: Output) -> None:
    """The accuracy, and the calibrations that the paper lists above it."""

    def tables(study: str, name: str) -> list[dict[str, Any]]:
        return output.study(study).rows(name)

    rows, counts = [], []
    for model, label in _MODELS.items():
        header, *body = comparison.accuracy(tables, model)
        rows = rows or [["Model", *header]]
        rows += [[label if k == 0 else "", *row] for k, row in enumerate(body)]
        counts.append(f"{tables(f'{model}_replicates', 'summary')[0]['data_sets']:,.0f}")
    note = (
        f"Means over {', '.join(counts[:2])} and {counts[2]} pseudo data sets, ± a Monte Carlo standard error. "
        'Columns headed "paper" are typed in from arXiv:1305.4283.\n'
        "KL is KL(exact ‖ ABC). MAP errors are against the exact MAP, or for influenza against the true parameters."
    )
    output.table("table_1", "Accuracy of standard ABC and ABC*", rows, note)
    note = 'Columns headed "paper" are typed in from arXiv:1305.4283.'
    output.table("table_1_calibrations", "Calibrations", comparison.calibrations(tables), note)
