"""A study's logic, with no I/O. The service, `Study` and the simulator all run this code."""

from multiwave.design.accuracy import agreement, influence_plot
from multiwave.design.codebook import Codebook, Value, Variable
from multiwave.design.cohort import Cohort
from multiwave.design.estimation import estimate
from multiwave.design.exporting import Export, export
from multiwave.design.ledger import AllocationRow, Explanation, Ledger, Review, ReviewStatus, Selection, Wave
from multiwave.design.lifecycle import Split, change, change_spec, lock, split, start, text_columns
from multiwave.design.outlook import forecast, preview
from multiwave.design.progress import stratum_summary
from multiwave.design.record_reader import record_columns
from multiwave.design.records import Recorded, record
from multiwave.design.replay import replay
from multiwave.design.results import (
    Agreement,
    Auxiliary,
    Coefficient,
    Estimate,
    Estimator,
    Forecast,
    InfluencePlot,
    Preview,
    StratumSummary,
    Variance,
)
from multiwave.design.secondary import analyse, analysis_columns
from multiwave.design.spec import STATUS_COLUMN, Analysis, Strategy, StudySpec, parse, parse_spec
from multiwave.design.strata import Strata
from multiwave.design.waves import advance, close, draw, drawable, register, wave_due

__all__ = [
    "STATUS_COLUMN",
    "Agreement",
    "AllocationRow",
    "Analysis",
    "Auxiliary",
    "Codebook",
    "Coefficient",
    "Cohort",
    "Estimate",
    "Estimator",
    "Explanation",
    "Export",
    "Forecast",
    "InfluencePlot",
    "Ledger",
    "Preview",
    "Recorded",
    "Review",
    "ReviewStatus",
    "Selection",
    "Split",
    "Strata",
    "Strategy",
    "StratumSummary",
    "StudySpec",
    "Value",
    "Variable",
    "Variance",
    "Wave",
    "advance",
    "agreement",
    "analyse",
    "analysis_columns",
    "change",
    "change_spec",
    "close",
    "draw",
    "drawable",
    "estimate",
    "export",
    "forecast",
    "influence_plot",
    "lock",
    "parse",
    "parse_spec",
    "preview",
    "record",
    "record_columns",
    "register",
    "replay",
    "split",
    "start",
    "stratum_summary",
    "text_columns",
    "wave_due",
]
