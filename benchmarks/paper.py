"""Every mean squared error of Chen and Lumley's Tables 1 to 5 and 7, simulated and set beside the paper's."""

import polars as pl

from benchmarks.common import NWTS_PAPER_SPEC, heading, line, options, outside, verdict
from multiwave import simulate

STRATEGIES = {
    "srs": "srs",
    "bss": "balanced",
    "pss": "proportional",
    "scc": "case-control",
    "if-ipw": "oracle-if-ipw",
    "if-gr": "oracle-if-gr",
}
ESTIMATORS = {"ipw": "ipw", "raking": "plug-in"}
PARAMETERS = ["rho", "sigma", "accuracy", "beta1"]


def reproduce(cells, given, seed):
    """The cells of one scenario."""
    first = cells.row(0, named=True)
    parameters = {name: first[name] for name in PARAMETERS if first[name] is not None}
    request = {
        "strategies": [STRATEGIES[name] for name in cells["design"].unique(maintain_order=True)],
        "estimators": [ESTIMATORS[name] for name in cells["estimator"].unique(maintain_order=True)],
        "waves": [1],
        "runs": given.runs,
        "seed": seed,
    }
    if first["table"] == 7:
        return simulate(request | {"spec": NWTS_PAPER_SPEC}, outside("data/nwts.csv"), given.workers)
    return simulate(
        request | {"scenario": f"table-{first['table']}", "parameters": parameters}, None, given.workers
    )


def main():
    given, close = options(__doc__, 2000), []
    paper = pl.read_csv(outside("data/paper-mse.csv"), infer_schema_length=None)
    heading("Table", "Parameters", "Estimator", "srs", "bss or scc", "pss", "if-ipw", "if-gr", "Failed")
    for number, cells in enumerate(paper.partition_by("table", *PARAMETERS, maintain_order=True)):
        first = cells.row(0, named=True)
        if given.only and str(first["table"]) not in given.only:
            continue
        # Each scenario has its own cohorts, so that one unlucky stream cannot colour a whole table.
        result = reproduce(cells, given, 1000 * given.seed + number)
        label = ", ".join(f"{name} {first[name]:g}" for name in PARAMETERS if first[name] is not None)
        for (estimator,), group in cells.group_by("estimator", maintain_order=True):
            rows = [
                result.row(strategy=STRATEGIES[name], estimator=ESTIMATORS[estimator])
                for name in group["design"]
            ]
            pairs = [(row.mse.value, theirs) for row, theirs in zip(rows, group["mse"], strict=True)]
            texts = [f"{1000 * ours:.3g} ({1000 * theirs:.3g})" for ours, theirs in pairs]
            line(first["table"], label, estimator, *texts, sum(row.failed for row in rows))
            close += [(first["table"], estimator, ours / theirs) for ours, theirs in pairs]
    ratios = pl.DataFrame(close, schema=["table", "estimator", "ratio"], orient="row")
    ratios = ratios.with_columns(near=(pl.col("ratio") - 1).abs() <= 0.15)
    print()
    heading("Table", "Estimator", "Cells", "Within 15%", "Median ratio to the paper", "Range")
    for labels, group in ratios.group_by("table", "estimator", maintain_order=True):
        ratio = group["ratio"]
        line(
            *labels,
            len(group),
            group["near"].sum(),
            f"{ratio.median():.2f}",
            f"{ratio.min():.2f}-{ratio.max():.2f}",
        )
    trusted = ratios.filter(pl.col("table").is_in([1, 2, 3, 7]))["near"]
    print(f"\nTables 1, 2, 3 and 7: {trusted.sum()} of {len(trusted)} cells within 15%.")
    verdict({"95% of those cells within 15%": trusted.sum() >= 0.95 * len(trusted)})


if __name__ == "__main__":
    main()
