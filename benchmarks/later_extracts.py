"""How often a slip in a later extract is warned of by its column, and how often an honest extract is."""

from collections import Counter

import numpy as np

from benchmarks.common import heading, line, options, pool, run_seeds, verdict
from tests.support.later_extracts import HONEST, SLIPS, column_of, doubts, patients, running_study, with_slip

#: The verb, the subjects in the file, and the share of them that has the slip.
FILES = [
    ("add_subjects", 400, 1),
    ("add_subjects", 400, 0.3),
    ("add_subjects", 30, 1),
    ("add_subjects", 8, 1),
    ("add_columns", 1500, 1),
    ("add_columns", 400, 1),
    ("add_columns", 12, 1),
]
SICKER = (0, 0.5, 1)


def warned(seed):
    """The slips and the honest extracts that one study warns of, each with its file."""
    rng, found = np.random.default_rng(seed), []
    study = running_study(first := patients(rng, 1500))
    for file in FILES:
        verb, size, share = file
        table = patients(rng, size, "N").drop("x") if verb == "add_subjects" else first[:size]
        for slip in SLIPS:
            spoilt, name, how = with_slip(table, slip, share), column_of(slip), {"dry_run": True}
            if verb == "add_columns":
                spoilt, how = spoilt.select("id", name), how | {"blanks": "missing"}
            said = doubts(getattr(study, verb)(spoilt, **how).warnings)
            if any(repr(name) in text for text in said):
                found.append((slip, file))
        for sicker in SICKER if verb == "add_subjects" and share == 1 else ():
            for kind, changes in HONEST.items():
                honest = patients(rng, size, "N", sicker).drop("x").with_columns(changes)
                if doubts(study.add_subjects(honest, dry_run=True).warnings):
                    found.append((sicker, size, kind))
    return found


def main():
    asked = options(__doc__, 40)
    counts = Counter(key for found in pool(asked.workers).map(warned, run_seeds(asked)) for key in found)
    heading("Warned of, %", *(f"`{verb}`, {share:.0%} of {size:,}" for verb, size, share in FILES))
    for slip in SLIPS:
        line(slip, *(f"{100 * counts[slip, file] / asked.runs:.0f}" for file in FILES))
    print()
    sizes, rates = [size for verb, size, share in FILES if verb == "add_subjects" and share == 1], {}
    heading("Honest and sicker by, SD", *(f"Warned of, % of batches of {size}" for size in sizes))
    for sicker in SICKER:
        alarms = [sum(counts[sicker, size, kind] for kind in HONEST) for size in sizes]
        rates[sicker] = np.array(alarms) / (asked.runs * len(HONEST))
        line(sicker, *(f"{100 * rate:.1f}" for rate in rates[sicker]))
    verdict(
        {
            f"under 1% of batches that are {s} SD sicker are warned of": rates[s].mean() < 0.01
            for s in SICKER[:2]
        }
    )


if __name__ == "__main__":
    main()
