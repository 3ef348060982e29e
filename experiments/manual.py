"""The manual's tables of measured figures that have no counterpart in the paper."""

from typing import Any

from .comparison import Grid, Tables, posterior_cell


def nile(tables: Tables) -> Grid:
    """ABC* and the exact posterior on the Nile's flows."""
    rows = {(row["method"], row["parameter"]): row for row in tables("nile", "posterior")}
    out = [["Posterior", "a: mean ± sd [95% interval]", "σ²"]]
    for method in dict.fromkeys(method for method, _ in rows):
        out.append([method, *(posterior_cell(rows[method, name]) for name in ("a", "sigma2"))])
    return out


def false_alarms(tables: Tables) -> Grid:
    """How often `diagnose` fails a sound problem."""
    out = [["Sound problem", "n", "Runs with any alarm"]]
    for row in tables("false_alarms", "sound"):
        count = f"{row['any alarm']:.0f} of {row['runs']:.0f} ({row['any alarm'] / row['runs']:.1%})"
        out.append([row["problem"], f"{row['n']:.0f}" if row["n"] else "", count])
    return out


def faults(tables: Tables) -> Grid:
    """How often the right check names a planted fault."""
    out = [["Planted fault", "n", "Check", "Runs that fail it"]]
    for row in tables("false_alarms", "faults"):
        out.append(
            [row["fault"], f"{row['n']:.0f}", f"`{row['check']}`", f"{row[row['check']]:.0f} of {row['runs']:.0f}"]
        )
    return out


def variates(tables: Tables) -> Grid:
    """The worst error of the Poisson and binomial draws, in each class of means."""
    rows = tables("influenza_checks", "variates")
    out = [["Mean", "Largest gap between the distribution functions", "Error of the mean, in sd"]]
    out[0].append("Relative error of the variance")
    for means in dict.fromkeys(row["means"] for row in rows):
        names = ("kolmogorov", "mean_error_in_sd", "relative_variance_error")
        out.append([means, *(f"{max(row[name] for row in rows if row['means'] == means):.1e}" for name in names)])
    return out


def effective_draws(tables: Tables) -> Grid:
    """Each sampler's errors on problems of known answer, over those that its `ess` implies."""
    rows = tables("effective_draws", "ratios")
    keys = {row["sampler"]: row["keys"] for row in rows}
    out = [["Problem", *(f"`{sampler}`, {count:.0f} keys" for sampler, count in keys.items())]]
    for name in dict.fromkeys(row["problem"] for row in rows):
        own = (row for row in rows if row["problem"] == name)
        out.append([name, *(f"{x['mean_ratio']:.2f}, {x['sd_ratio']:.2f} ({x['cost']:,.0f})" for x in own)])
    kept = (f"{x['minor_mode_kept']:.0f} of {x['keys']:.0f}" for x in rows if x["minor_mode_kept"] is not None)
    out.append(["Runs that keep the mode with 5% of the mass", *kept])
    for x in tables("effective_draws", "again"):
        cells = (f"{x['mean_ratio']:.2f}, {x['sd_ratio']:.2f}" * (sampler == x["sampler"]) for sampler in keys)
        out.append([f"{x['problem']} again, on {x['keys']:.0f} new keys", *cells])
    return out


def exact_statistics(tables: Tables) -> Grid:
    """`Statistics` that are exactly normal."""
    out = [["d", "Keys", "Root mean square error", "Largest error", "Replicates chosen", "Best tried", "Efficiency"]]
    out[0].append("Simulations for 1,000 draws")
    formats = {"statistics": ".0f", "keys": ".0f", "rms_error": ".2f", "largest_error": ".1f", "replicates": ".0f"}
    formats |= {"best_replicates": ".0f", "share_of_best": ".0%", "simulations": ",.0f"}
    return out + [
        ["not tried" if row[x] is None else format(row[x], formats[x]) for x in formats]
        for row in tables("exact_statistics", "accuracy")
    ]


def statistics_coverage(tables: Tables) -> Grid:
    """How often the intervals of `Statistics` hold the true value."""
    out = [
        [
            "Problem",
            "Parameter",
            "95% intervals cover (exact ones)",
            "50% intervals (exact ones)",
            "Fits that fail a check",
        ]
    ]
    for row, exact in zip(*(tables("statistics_coverage", name) for name in ("coverage", "exact")), strict=True):
        covered = (f"{row[f'covered_{level}']:.1%} ({exact[f'covered_{level}']:.1%})" for level in (95, 50))
        out.append([row["problem"], row["parameter"], *covered, f"{row['alarms']:.0f} of {row['data_sets']:.0f}"])
    return out


def boarding_school(tables: Tables) -> Grid:
    """The `sir` model's posterior, beside the exact one."""
    rows = tables("boarding_school", "posterior")
    out = [["Parameter", "Exact mean (sd)", "`smc`", "Error of the mean, in sd", "Error of the sd"]]
    for row in rows:
        pairs = (f"{row[f'{kind}mean']:.3f} ({row[f'{kind}sd']:.3f})" for kind in ("exact_", ""))
        out.append([f"`{row['parameter']}`", *pairs, f"{row['mean_error_in_sd']:.2f}", f"{row['sd_error']:.0%}"])
    return out


def sbibm_scores(tables: Tables) -> Grid:
    """The public benchmark: our scores, and the best published ones."""
    sequential = tables("sbibm_scores", "scores")
    large, small = ({row["task"]: row for row in sequential if row["simulations"] == n} for n in (10_000, 1000))
    amortized = {row["task"]: row for row in tables("sbibm_amortized", "scores")}
    columns = [
        ("10,000 simulations", large, "score"),
        ("Best published", large, "best_published"),
        ("1,000 simulations", small, "score"),
        ("Best published", small, "best_published"),
        ("One `learn`, 10,000", amortized, "score"),
    ]

    def mean(tasks: list[str], rows: dict[str, Any], part: str) -> str:
        return f"{sum(rows[task][part] for task in tasks) / len(tasks):.3f}" if set(tasks) <= set(rows) else ""

    lines = {task: [task] for task in large} | {"**Mean of the first eight**": list(large)[:8]}
    body = [[label, *(mean(tasks, rows, part) for _, rows, part in columns)] for label, tasks in lines.items()]
    return [["Task", *(heading for heading, _, _ in columns)], *body]


def influenza_indirect(tables: Tables) -> Grid:
    """How often the influenza intervals of `indirect` hold the truth."""
    out = [["Parameter", "95% intervals that hold the truth", "Root mean square error, in posterior sds"]]
    for row in tables("influenza_indirect", "coverage"):
        out.append([row["parameter"], f"{row['covered']:.0f} of {row['data_sets']:.0f}", f"{row['error_over_sd']:.2f}"])
    return out


def indirect_checks(tables: Tables) -> Grid:
    """Which runs the checks of `indirect` flag."""
    out = [["Runs", "Number", "Flagged", "By `emulator`", "By `fit`"]]
    counts = ("count", "flagged", "emulator", "fit")
    return out + [[row["runs"], *(f"{row[x]:.0f}" for x in counts)] for row in tables("indirect_checks", "verdicts")]


def model_choice(tables: Tables) -> Grid:
    """`compare` beside the exact probabilities."""
    out = [["Models", "Exact probability of the first", "Found", "Stated error", "Right on simulated data"]]
    formats = {"case": "", "exact": ".3f", "found": ".3f", "stated_error": ".3f", "accuracy": ".0%"}
    return out + [[format(row[x], formats[x]) for x in formats] for row in tables("model_choice", "probabilities")]
