"""Find the row of headings, and match the headings to the names that a study expects."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from multiwave import limits
from multiwave.errors import Fault, InvalidInput, quote
from multiwave.intake.table import Job, check_size
from multiwave.spelling import fold, parse_number

#: A row's number and its cells.
Line = tuple[int, list[str]]

_INVISIBLE = re.compile("[\x00\ufeff\u200b\ud800-\udfff]")
_BETWEEN_WORDS = re.compile(r"(?<=[^\W\d_])[ _.-]+(?=[^\W_])|(?<=\d)[ _.-]+(?=[^\W\d_])")


def loosen(name: str) -> str:
    """The form that `review_status`, `Review Status` and `reviewStatus` share."""
    return _BETWEEN_WORDS.sub("", fold(name))


def count_matches(cells: Sequence[str], job: Job) -> int:
    """How many expected names a row holds, or 0 if the ID column is not among them."""
    found = {loosen(cell) for cell in set(cells) if len(cell) <= limits.MAX_HEADING_LENGTH}
    if job.id_column is not None and loosen(job.id_column) not in found:
        return 0
    return sum(loosen(name) in found for name in job.expected)


def count_filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def find_header(head: Sequence[Line], job: Job) -> Line | None:
    """The row of headings among a file's first rows, below any title or export details."""
    lines = [line for line in head if count_filled(line[1])]
    if job.options.header_row is not None:
        return next((line for line in lines if line[0] == job.options.header_row), None)
    if not lines:
        return None
    matches = [count_matches(cells, job) for _, cells in lines]
    if most := max(matches):
        matching = [line for line, count in zip(lines, matches, strict=True) if count == most]
        fullest = max(count_filled(cells) for _, cells in matching)
        header = next(line for line in matching if 3 * count_filled(line[1]) > 2 * fullest)
        _check_above(header, lines, job)
        return header
    # With no name to go by, take the fullest row above the first that looks like data.
    fullest = max(count_filled(cells) for _, cells in lines)
    above: list[Line] = []
    for line in lines:
        if 3 * count_filled(line[1]) > 2 * fullest and any(parse_number(c) is not None for c in line[1]):
            if not any(2 * count_filled(cells) > fullest for _, cells in above):
                return line
            break
        above.append(line)
    # A first column of row names has no heading.
    return max(above, key=lambda line: count_filled(line[1][1:]) + 1)


def _check_above(header: Line, lines: Sequence[Line], job: Job) -> None:
    """Warn of data above the headings, where sorting a whole sheet leaves them."""
    row, headings = header
    names = [loosen(heading) for heading in headings]
    at = names.index(loosen(job.id_column)) if job.id_column is not None else 0
    for above, cells in lines:
        is_full = 2 * count_filled(cells) > count_filled(headings)
        if above < row and is_full and re.search(r"\d", "".join(cells[at : at + 1])):
            job.warn(f"Row {above} looks like data, but all above the headings in row {row} was left out.")
            return


def no_header(job: Job) -> InvalidInput:
    if job.options.header_row is not None:
        return InvalidInput(f"row {job.options.header_row}, given as `header_row`, holds no headings")
    return InvalidInput(f"the file is empty, or has no headings in its first {limits.MAX_HEADER_ROW} rows")


def name_columns(headings: Sequence[str], job: Job) -> list[str | None]:
    """A distinct name for each column, or None for one that was not asked for."""
    check_size(0, len(headings))
    if any(len(heading) > limits.MAX_HEADING_LENGTH for heading in headings):
        raise InvalidInput(f"a heading is longer than {limits.MAX_HEADING_LENGTH:,} characters")
    tidy = [_tidy(heading) for heading in headings]
    matched = _match(headings, tidy, job)
    if job.id_column is not None and job.id_column not in matched.values():
        listed = ", ".join(quote(heading) for heading in tidy[:30] if heading) or "none"
        cause = f"the ID column is absent; the headings are {listed}{', ...' if len(tidy) > 30 else ''}"
        raise InvalidInput.listing([Fault(cause, job.reading.get("header_row"), job.id_column)])

    names: list[str | None] = []
    taken, written, copies = set(job.expected), set(tidy), Counter[str]()
    for position, heading in enumerate(tidy):
        if position in matched or job.only:
            names.append(matched.get(position))
            continue
        name = base = heading or f"column {position + 1}"
        while name in taken or (name != heading and name in written):
            copies[base] += 1
            name = f"{base} ({copies[base] + 1})"
        if not heading:
            job.unnamed.add(name)
        elif name != heading:
            job.warn(f"Two columns are headed {quote(heading)}; the later one is read as {quote(name)}.")
        taken.add(name)
        names.append(name)
    return names


def _tidy(heading: str) -> str:
    if heading.isascii() and heading.isprintable():
        return heading.strip()
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", heading)).split())


def _match(headings: Sequence[str], tidy: Sequence[str], job: Job) -> dict[int, str]:
    """The expected name at each matching position. The closer spelling wins."""
    matched: dict[int, str] = {}
    faults: list[Fault] = []
    waiting = list(job.expected)
    for spell in (str, _tidy, fold, loosen):
        if not waiting:
            break
        places: dict[str, list[int]] = {}
        for position, heading in enumerate(headings):
            if position not in matched:
                places.setdefault(spell(heading), []).append(position)
        for name in list(waiting):
            found = places.pop(spell(name), None)
            if found is None:
                continue
            waiting.remove(name)
            matched[found[0]] = name
            if len(found) > 1:
                both = " and ".join(f"{quote(tidy[at])} (column {at + 1})" for at in found[:2])
                cause = f"the headings {both} match it equally well; rename or remove one"
                faults.append(Fault(cause, job.reading.get("header_row"), name))
            elif tidy[found[0]] != name:
                job.note("headings_matched", tidy[found[0]], name)
    if faults:
        raise InvalidInput.listing(faults)
    return matched
