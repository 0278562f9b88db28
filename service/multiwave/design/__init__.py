"""A study's logic, with no I/O. The service, `Study` and the simulator all run this code."""

from multiwave.design.amendments.amend import AmendmentReceipt, Revision, amend, amend_plan, receipt_of
from multiwave.design.amendments.request import StudyChange, reads_anew
from multiwave.design.analysis.characteristics import Characteristics
from multiwave.design.analysis.derived.contrasts import Contrasts, contrasts
from multiwave.design.analysis.derived.groups import cohort_for
from multiwave.design.analysis.derived.marginal import Marginal, marginal
from multiwave.design.analysis.derived.requests import (
    ContrastQuestion,
    MarginalQuestion,
    Question,
    SurvivalQuestion,
)
from multiwave.design.analysis.derived.survival import Survival, survival
from multiwave.design.analysis.error_patterns import ErrorPatterns
from multiwave.design.analysis.exporting import Export, export
from multiwave.design.analysis.influential import InfluentialReviews, influential_reviews
from multiwave.design.analysis.locked import (
    agreement,
    as_of_now,
    characteristics,
    error_patterns,
    estimate,
    proxy_by_truth,
    saved_analyses,
    store_results,
)
from multiwave.design.analysis.proxy_by_truth import ProxyByTruth, bland_altman_points
from multiwave.design.analysis.refit import refit
from multiwave.design.analysis.saved import NamedAnalysis, SecondaryResult, remove_analysis, save_analysis
from multiwave.design.analysis.secondary import analyse
from multiwave.design.cohort.codebook import NOT_DOCUMENTED, Answer, Codebook, Value, Variable
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.description import ColumnInUse, describe_columns
from multiwave.design.cohort.doubts import upload_warnings
from multiwave.design.cohort.first_release import reopen
from multiwave.design.cohort.strata import Strata
from multiwave.design.lifecycle import (
    Merge,
    Split,
    change_spec,
    is_finished,
    is_past_last_wave,
    judge_estimable,
    lock,
    merge,
    split,
    start,
    text_columns,
)
from multiwave.design.reviews.double_review import hidden_from, unsettled
from multiwave.design.reviews.erasure import (
    Erasure,
    ErasureReceipt,
    MentionErasure,
    erase,
    file_row,
    mentions_of_erased,
    remove_mentions,
    withdraw,
)
from multiwave.design.reviews.ledger import (
    AllocationRow,
    Amendment,
    Explanation,
    Ledger,
    Review,
    ReviewStatus,
    Selection,
    Wave,
)
from multiwave.design.reviews.mentions import Mentions
from multiwave.design.reviews.progress import stratum_summary
from multiwave.design.reviews.queries import Query, queries
from multiwave.design.reviews.record_reader import NOT_ASKED, record_columns
from multiwave.design.reviews.recording import Correction, Recorded, record
from multiwave.design.reviews.result_types import (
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
from multiwave.design.reviews.senders import Sender
from multiwave.design.sampling.forecast import forecast, preview, recommended
from multiwave.design.sampling.replay import check_pins, replay
from multiwave.design.sampling.residual_sds import influence_plot
from multiwave.design.sampling.stated import Counts
from multiwave.design.sampling.waves import advance, close, draw, drawable, register, wave_due
from multiwave.design.spec.study_spec import STATUS_COLUMN, Analysis, Strategy, StudySpec, parse, parse_spec

__all__ = [
    "NOT_ASKED",
    "NOT_DOCUMENTED",
    "STATUS_COLUMN",
    "Agreement",
    "AllocationRow",
    "Amendment",
    "AmendmentReceipt",
    "Analysis",
    "Answer",
    "Auxiliary",
    "Characteristics",
    "Codebook",
    "Coefficient",
    "Cohort",
    "ColumnInUse",
    "ContrastQuestion",
    "Contrasts",
    "Correction",
    "Counts",
    "Erasure",
    "ErasureReceipt",
    "ErrorPatterns",
    "Estimate",
    "Estimator",
    "Explanation",
    "Export",
    "Forecast",
    "InfluencePlot",
    "InfluentialReviews",
    "Ledger",
    "Marginal",
    "MarginalQuestion",
    "MentionErasure",
    "Mentions",
    "Merge",
    "NamedAnalysis",
    "Preview",
    "ProxyByTruth",
    "Query",
    "Question",
    "Recorded",
    "Review",
    "ReviewStatus",
    "Revision",
    "SecondaryResult",
    "Selection",
    "Sender",
    "Split",
    "Strata",
    "Strategy",
    "StratumSummary",
    "StudyChange",
    "StudySpec",
    "Survival",
    "SurvivalQuestion",
    "Value",
    "Variable",
    "Variance",
    "Wave",
    "advance",
    "agreement",
    "amend",
    "amend_plan",
    "analyse",
    "as_of_now",
    "bland_altman_points",
    "change_spec",
    "characteristics",
    "check_pins",
    "close",
    "cohort_for",
    "contrasts",
    "describe_columns",
    "draw",
    "drawable",
    "erase",
    "error_patterns",
    "estimate",
    "export",
    "file_row",
    "forecast",
    "hidden_from",
    "influence_plot",
    "influential_reviews",
    "is_finished",
    "is_past_last_wave",
    "judge_estimable",
    "lock",
    "marginal",
    "mentions_of_erased",
    "merge",
    "parse",
    "parse_spec",
    "preview",
    "proxy_by_truth",
    "queries",
    "reads_anew",
    "receipt_of",
    "recommended",
    "record",
    "record_columns",
    "refit",
    "register",
    "remove_analysis",
    "remove_mentions",
    "reopen",
    "replay",
    "save_analysis",
    "saved_analyses",
    "split",
    "start",
    "store_results",
    "stratum_summary",
    "survival",
    "text_columns",
    "unsettled",
    "upload_warnings",
    "wave_due",
    "withdraw",
]
