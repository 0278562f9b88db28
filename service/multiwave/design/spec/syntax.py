"""Formula text -> a tree, with R's precedence. Nothing here or later evaluates user text as code."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from multiwave.errors import InvalidInput, quote
from multiwave.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH, MAX_TERMS
from multiwave.spelling import number_text

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
LOGICAL = ("&", "|", "!")
_LEVELS: tuple[Sequence[str], ...] = (
    ["~"],
    ["|"],
    ["&"],
    [],
    COMPARISONS,
    ["+", "-"],
    ["*", "/"],
    ["%in%", "%%", "%/%"],
    [":"],
    [],
    ["^"],
)
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS, 1) for symbol in symbols}
#: The two empty levels above.
_UNARY = {"!": 4, "-": 10, "+": 10}
#: Arguments whose T and F are R's short TRUE and FALSE. Anywhere else they are columns.
_FLAGS = ("raw", "right", "include.lowest", "labels", "center", "scale", "na.rm")
_NA = ("NA", "NA_real_", "NA_integer_", "NA_character_")
_TAKE_NA = ("ifelse", "c")
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?
      | (?:(?:base|stats|splines|survival|rms|dplyr)::)?(?P<name>[^\W\d][\w.]*)
      | `(?P<odd>[^`\x00-\x1f\ud800-\udfff]+)`
      | (?P<text>"[^"\x00-\x1f\ud800-\udfff]*"|'[^'\x00-\x1f\ud800-\udfff]*')
      | (?P<symbol><=|>=|==|!=|%in%|%/?%|\*\*|[-+*/:^~<>(),&|!=])
    )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Node:
    """`kind` is number, constant, text, name, call, named (argument), group (parentheses) or operator."""

    kind: str
    value: str
    children: tuple["Node", ...] = ()
    height: int = 0

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.value in symbols

    def is_call(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names

    @property
    def is_na(self) -> bool:
        return (self.bare.kind, self.bare.value) == ("constant", "NA")

    @property
    def bare(self) -> "Node":
        """The node inside any parentheses."""
        return self.children[0].bare if self.kind == "group" else self

    def walk(self) -> list["Node"]:
        return [self, *(node for child in self.children for node in child.walk())]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))

    def __str__(self) -> str:
        parts = [str(child) for child in self.children]
        if self.kind in ("call", "group"):
            return f"{self.value}({', '.join(parts)})"
        if self.kind == "named":
            return f"{self.value} = {parts[0]}"
        if self.kind == "operator":
            gap = "" if self.value in ("^", "/", ":") else " "
            return self.value + parts[0] if len(parts) == 1 else f"{gap}{self.value}{gap}".join(parts)
        return f'"{self.value}"' if self.kind == "text" else self.value


def parse_tree(text: str) -> Node:
    if len(text) > MAX_FORMULA_LENGTH:
        raise InvalidInput(f"a formula may have at most {MAX_FORMULA_LENGTH} characters")
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    if parser.tokens:
        raise parser.unexpected()
    # Where R's NA would make no sense, the name is a column's, such as sodium's, and so it is throughout.
    with_blanks = _with_blanks(tree)
    return tree if "NA" in with_blanks.variables else with_blanks


def _with_blanks(node: Node, allowed: bool = False) -> Node:
    """With NA as R's constant where it is `allowed`: as an argument of ifelse() or c()."""
    if node.kind == "name":
        return Node("constant", "NA") if allowed and node.value in _NA else node
    allowed = node.is_call(*_TAKE_NA) or (allowed and node.kind in ("named", "group"))
    return replace(node, children=tuple(_with_blanks(child, allowed) for child in node.children))


def _branch(kind: str, value: str, *children: Node) -> Node:
    height = 1 + max((child.height for child in children), default=0)
    if height > MAX_TERMS:
        raise InvalidInput(f"a formula may have at most {MAX_TERMS} terms")
    return Node(kind, value, children, height)


def _unreadable(rest: str) -> InvalidInput:
    advice = "put backticks round an odd column name"
    if re.match(r"\.(?![\w.])", rest):
        advice = "list the columns by name, as a dot would take in proxies and IDs too"
    elif rest[0] == "$":
        advice = "name the column alone, without its data frame"
    elif rest[0] in "\"'`\u201c\u2018":
        advice = "quotation marks must be straight ones, in pairs"
    return InvalidInput(f"the formula cannot be read from {quote(rest)}; {advice}")


def _constants(node: Node, names: dict[str, str]) -> Node:
    """With these names, alone or after a sign, as R's constants."""
    if node.kind == "name" and node.value in names:
        return Node("constant", names[node.value])
    if node.is_operator("-", "+") and len(node.children) == 1:
        return replace(node, children=(_constants(node.children[0], names),))
    return node


class _Parser:
    """Precedence climbing over a stack of (kind, text, position) tokens."""

    def __init__(self, text: str) -> None:
        self.tokens: list[tuple[str, str, int]] = []
        position, text = 0, text.rstrip()
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None or match.lastgroup is None:
                raise _unreadable(text[position:].lstrip())
            token = "^" if match["symbol"] == "**" else match[match.lastgroup]
            self.tokens.append((match.lastgroup, token, match.start(match.lastgroup)))
            position = match.end()
        self.tokens.reverse()

    def unexpected(self) -> InvalidInput:
        if not self.tokens:
            return InvalidInput("the formula ends too soon")
        _, text, position = self.tokens[-1]
        advice = {"=": "; equality is ==", "&": "; and is one &", "|": "; or is one |"}.get(text, "")
        return InvalidInput(
            f"the formula has an unexpected {quote(text)} at character {position + 1}{advice}"
        )

    def peek(self) -> str:
        return self.tokens[-1][1] if self.tokens and self.tokens[-1][0] == "symbol" else ""

    def take(self, symbol: str) -> bool:
        if self.peek() == symbol:
            self.tokens.pop()
            return True
        return False

    def expression(self, least: int, depth: int) -> Node:
        if depth > MAX_FORMULA_DEPTH:
            raise InvalidInput(f"a formula may nest at most {MAX_FORMULA_DEPTH} deep")
        left = self.operand(depth)
        while _PRECEDENCE.get(symbol := self.peek(), -1) >= least:
            self.tokens.pop()
            right = self.expression(_PRECEDENCE[symbol] + (symbol != "^"), depth + 1)
            left = _branch("operator", symbol, left, right)
        return left

    def operand(self, depth: int) -> Node:
        if (sign := self.peek()) in _UNARY:
            self.tokens.pop()
            return _branch("operator", sign, self.expression(_UNARY[sign], depth + 1))
        if self.take("("):
            return self.closed(_branch("group", "", self.expression(0, depth + 1)))
        if not self.tokens or self.peek():
            raise self.unexpected()
        kind, text, _ = self.tokens.pop()
        if kind == "number":
            if not math.isfinite(float(text)):
                raise InvalidInput(f"the number {quote(text)} in the formula is too large")
            return Node("number", number_text(float(text)))
        if kind == "text":
            return Node("text", text[1:-1])
        if kind == "name" and self.take("("):
            arguments = [self.argument(text, depth + 1)]
            while self.take(","):
                arguments.append(self.argument(text, depth + 1))
            return self.closed(_branch("call", text, *arguments))
        return Node("constant" if kind == "name" and text in ("TRUE", "FALSE") else "name", text)

    def argument(self, function: str, depth: int) -> Node:
        node = self.expression(0, depth)
        if node.kind == "name" and self.take("="):
            short = {"T": "TRUE", "F": "FALSE"} if node.value in _FLAGS else {}
            return _branch("named", node.value, _constants(self.expression(0, depth), short))
        return _constants(node, {"Inf": "Inf"}) if function == "c" else node

    def closed(self, node: Node) -> Node:
        if not self.take(")"):
            raise self.unexpected()
        return node
