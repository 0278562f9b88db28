"""Stated limits. An input past one of them is refused before the work it would cause."""

MAX_UPLOAD_BYTES = 4 * 2**30
MAX_RECORDS_BYTES = 64 * 2**20
MAX_UNPACKED_BYTES = 8 * 2**30
MAX_ROWS = 20_000_000
MAX_COLUMNS = 50_000
MAX_ID_LENGTH = 200
MAX_FAULTS = 100
MAX_NOTE = 2_000

#: Rows times columns.
MAX_CELLS = 500_000_000
#: Cells that a file leaves out, by short lines or absent keys, beyond four for each that it holds.
MAX_ABSENT_CELLS = 10_000_000
#: One line of text, one JSON object or one XML tag.
MAX_RECORD_BYTES = 16 * 2**20
MAX_HEADING_LENGTH = 1_000
#: The headings must be among this many first rows.
MAX_HEADER_ROW = 100
MAX_SHEETS = 100
MAX_SHEET_CELLS = 20_000_000
MAX_WORKBOOK_BYTES = 2**30
MAX_WORKBOOK_TEXT = 128 * 2**20
MAX_WORKBOOK_STRINGS = 4_000_000
#: How many times its packed size a large part of a workbook may be.
MAX_PACKING_RATIO = 100
#: Parquet, SAS and Stata may unpack to this much, plus so many times their size.
FREE_UNPACKED_BYTES = 128 * 2**20
MAX_PARQUET_RATIO = 1_000

MAX_FORMULA_LENGTH = 4_000
MAX_FORMULA_DEPTH = 30
MAX_TERMS = 200
MAX_LEVELS = 100
#: In one question to a fitted model: contrasts; curves, or values of an exposure; and times.
MAX_QUANTITIES, MAX_CURVES, MAX_TIMES = 50, 12, 40
#: Predictors times a validated variable's levels after the first.
MAX_IMPUTATION_COEFFICIENTS = 3_000
MAX_STRATA = 500
MAX_VALIDATED = 50
MAX_MODELS = 10
MAX_SAVED_ANALYSES = 20
MAX_BUDGET = 1_000_000
MAX_WAVES = 1_000
MAX_MAGNITUDE = 1e15
