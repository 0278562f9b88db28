"""Which words are an erased subject's ID."""

import polars as pl
import pytest

from multiwave import Conflict
from multiwave.design import Mentions

OTHERS = pl.Series(["MRN000137-2", "MRN000137B", "X-MRN000137", "12", "20", "ab12", "P 7 A"])


def scrubbed(subject, text, chosen=()):
    mentions = Mentions(subject, OTHERS, "record", chosen)
    return mentions.removed_from(text, "a note"), mentions


@pytest.mark.parametrize(
    ("subject", "before", "spelt", "after"),
    [
        ("MRN000137", "See ", "mrn000137", ".pdf"),
        ("MRN000137", "In scan_", "MRN-000137", "_final"),
        ("MRN000137", "Ask about ...", "Mrn 000 137", "--today"),
        ("MRN000137", "scan", "MRN000137", "v2.tif"),
        ("MRN000137", "", "MRN000137", " a twin"),
        ("MRN-70017", "(", "mrn70017", ")"),
        ("P001", "twin of ", "p-001", "."),
        ("4471902", "MRN", "4471902", ", the twin"),
        ("00042", "like ", "00042", ""),
        ("123456789", "twin of ", "123-45-6789", ""),
        ("AB12", "like ", "AB12", ""),
        ("Ü-9917", "wie ", "ü_9917", ""),
        ("2", "Twin of subject ", "2", "."),
        ("2", "ID:", "2", " withdrew"),
        ("2", "chart #", "2", ""),
        ("2", "as in record ", "2", ""),
        ("17", "see ", "17", ".PDF"),
    ],
)
def test_a_plain_mention_goes(subject, before, spelt, after):
    text, mentions = scrubbed(subject, before + spelt + after)
    assert (text, mentions.doubtful) == (f"{before}(erased){after}", [])


@pytest.mark.parametrize(
    ("subject", "text", "doubtful"),
    [
        ("2", "Type 2 diabetes. Smokes 2 packs a day.", ["2", "2"]),
        ("2", "Saw the patient 2 days later", ["2"]),
        ("2", "subject 2-3 weeks on", ["2"]),
        ("2", "scan_2.pdf", ["2"]),
        ("2", "2", ["2"]),
        ("2019", "Diagnosed in 2019", ["2019"]),
        ("150000", "Platelets 150000", ["150000"]),
        ("20210304", "Seen 2021-03-04", ["2021-03-04"]),
        ("May", "The subject may withdraw in May", ["may", "May"]),
        ("P001", "p<.001", ["p<.001"]),
        ("A100", "a 100 mg dose", ["a 100"]),
        ("MRN000137", "chart 000137", ["000137"]),
        ("2", "Vitamin B2, 2.5 mg, 2mg, day 12, subject 20, v1.2", []),
        ("MRN000137", "MRN000137-2, mrn000137_2.pdf, MRN000137B, X-MRN000137, MRN0001370", []),
        ("AB12", "ab12 is someone else", []),
        ("P 7", "subject P 7 A", []),
        ("erased", "Twin of (erased)", []),
        ("(*", "1 + 1", []),
    ],
)
def test_anything_else_stays_and_is_listed_if_it_may_be_the_id(subject, text, doubtful):
    left, mentions = scrubbed(subject, text)
    assert (left, [mention.text for mention in mentions.doubtful]) == (text, doubtful)


def test_only_the_chosen_one_of_two_doubtful_mentions_goes():
    text, mentions = scrubbed("2", "Subject 2 has type 2 diabetes, as has the twin of 2")
    diagnosis, twin = mentions.doubtful
    assert diagnosis.after.startswith(" diabetes") and diagnosis.places == ["a note"]
    assert (
        scrubbed("2", text, [twin.key])[0]
        == "Subject (erased) has type 2 diabetes, as has the twin of (erased)"
    )
    with pytest.raises(Conflict, match="list the mentions again"):
        scrubbed("2", f"Edited: {text}", [twin.key])[1].require_chosen_found()
