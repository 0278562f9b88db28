"""Which of two levels their words make the event: Dead against Living, or Yes against No."""

import re

from multiwave.spelling import fold

_DENIES = re.compile(
    r"\b(no|not|non|none|never|without|free|denie[sd]|neg|negative|absent|absence|false)\b|n't\b"
    r"|^non(?=\w{4})|^un(?=react|respon|infect|detect|affect|expos|treat|vaccin|check)"
)
#: Each word of these lists may go on, so that `surviv` stands for survived and survivor.
_NO_EVENT = re.compile(
    r"^(n|nein|nee|nej|nei|nie|não|nao)$|\b(aliv|living|lived|surviv|censor|control|normal|healthy|well\b"
    r"|benign|remission|cured|recover|discharged|stable|favou?rable|asymptomatic|rule.? out|vivant|viv[oa]\b)"
)
_EVENT = re.compile(
    r"^(y|ja|oui|s[ií]|sim|tak)$|\b(yes|true|ever\b|pos\b|positive|present|checked|event|case|dead|death|died"
    r"|deceased|expired|fatal|abnormal|malignan|relaps|recur|progress|fail|diseased|ill\b|sick|infect|detected"
    r"|reactive|confirmed|readmi|symptomatic|unfavou?rable|unstable|affected|exposed|décédé|fallecid)"
)


def leaning(words: str) -> int:
    """1 if they say that the event happened, -1 if they say that it did not, and 0 if they do not say."""
    text = fold(words).replace("_", " ")
    # Not alive is dead, and disease-free is not diseased.
    if (denied := re.match(r"(not |non[ -]?|un)(\w.*)", text)) and _NO_EVENT.match(denied[2]):
        return 1
    if re.match(r"\w+[ -](free|neg|absent|not)", text):
        return -1
    # The first word that tells decides, as in `Alive with relapse` and `Died, no relapse`.
    found = ((pattern.search(text), sign) for pattern, sign in ((_DENIES, -1), (_NO_EVENT, -1), (_EVENT, 1)))
    return min(((match.start(), sign) for match, sign in found if match), default=(0, 0))[1]


def says_event(reference: str, event: str) -> int:
    """Above 0 if the words bear out that `event` is the event, below if they say the opposite, else 0."""
    return leaning(event) - leaning(reference)
