"""One request for a page: who is asking, what they sent, and the ways to answer."""

import hashlib
import hmac
import math
import re
import secrets
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import tzinfo
from pathlib import Path
from urllib.parse import unquote, urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.datastructures import FormData, UploadFile

from multiwave import design, intake, logs
from multiwave.api.refusals import address_of
from multiwave.errors import Conflict, InvalidInput, MultiwaveError, NotFound, quote
from multiwave.lazy import cached_property
from multiwave.report import wording
from multiwave.report.document import environment
from multiwave.report.names import Names
from multiwave.spelling import parse_date, parse_number
from multiwave.web import labels
from multiwave.workflow.core.access import Actor, Right, is_among
from multiwave.workflow.core.service import Service
from multiwave.workflow.studies import studies

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
_OPEN_FILES = Path("/proc/self/fd")
_OWN_PAGE = re.compile(r"/(studies/|new$|grant$|users$|account$)[A-Za-z0-9/?=&%.+_-]{0,500}")
_WAY_BACK_SECONDS = 3600
_IN_MEMORY = 4 * 2**20
_TEMPLATES = environment("multiwave.web")
_TEMPLATES.globals["labels"] = labels


class Visit:
    """`error` is why the form just sent was refused, for the page that shows it again."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.service: Service = request.app.state.service
        self.form = FormData()
        self.error: MultiwaveError | None = None
        self._wrong: set[str] = set()
        self.session = self.cookie("session")
        self._secret = self.session or self.cookie("visitor") or secrets.token_urlsafe(32)

    @property
    def actor(self) -> Actor:
        return self.request.state.actor

    @property
    def study_id(self) -> str:
        return self.request.path_params["study_id"]

    @property
    def on_study(self) -> tuple[Service, Actor, str]:
        """The first three arguments of a study's use cases."""
        return self.service, self.actor, self.study_id

    @cached_property
    def study(self) -> studies.StudyDetail:
        return studies.get_study(*self.on_study)

    @property
    def names(self) -> Names:
        """The study's words for its variables."""
        return Names(design.parse_spec(self.study.spec).wordings)

    def may(self, right: str) -> bool:
        return Right[right].held_by(self.study.role)

    @property
    def may_create(self) -> bool:
        return is_among(self.actor, self.service.settings.study_creators)

    @property
    def may_invite(self) -> bool:
        return is_among(self.actor, self.service.settings.inviters)

    @property
    def address(self) -> str | None:
        return address_of(self.request)

    def path(self, rest: str = "") -> str:
        return f"/studies/{self.study_id}{rest}"

    def address_with(self, **changes: object) -> str:
        """This page's address, with some of its query changed. None takes a part out."""
        query = {name: value for name, value in (dict(self.request.query_params) | changes).items() if value}
        return f"{self.request.url.path}?{urlencode(query)}"

    @property
    def zone(self) -> tzinfo | None:
        """The browser's time zone, which the pages' script keeps in a cookie."""
        return wording.zone_named(unquote(self.request.cookies.get("multiwave_zone", "")))

    def refusal(self, message: str, *fields: str) -> InvalidInput:
        """The error to raise about these fields, which the form then marks."""
        self._wrong.update(fields)
        return InvalidInput(message)

    @contextmanager
    def about(self, *fields: str) -> Iterator[None]:
        """Mark these fields if the block is refused."""
        try:
            yield
        except (InvalidInput, Conflict, NotFound):
            self._wrong.update(fields)
            raise

    @property
    def wrong(self) -> set[str]:
        """The fields at fault: those marked, or else the one that a refusal starts by naming."""
        causes = [fault.cause for fault in self.error.faults] or [str(self.error)] if self.error else []
        return self._wrong or {cause.partition(":")[0].partition(".")[0] for cause in causes}

    def text(self, name: str, *, strip: bool = True) -> str:
        """A field of the form or, on a GET, of the query."""
        value = (self.request.query_params if self.request.method == "GET" else self.form).get(name)
        text = value if isinstance(value, str) else ""
        if "\0" in text:
            raise InvalidInput(f"{name}: it holds a character that cannot be stored")
        return text.strip() if strip else text

    def texts(self, name: str) -> list[str]:
        return [value for value in self.form.getlist(name) if isinstance(value, str)]

    def number(self, name: str, label: str) -> float | None:
        text = self.text(name)
        with self.about(name):
            return _number(text, label) if text else None

    def whole(self, name: str, label: str) -> int | None:
        value = self.number(name, label)
        if value is not None and not (value.is_integer() and 0 <= value < 2**53):
            raise self.refusal(f"{label} must be a whole number, from 0 up", name)
        return None if value is None else int(value)

    def share(self, name: str, label: str) -> float | None:
        """A field in per cent."""
        percent = self.number(name, label)
        if percent is not None and not 0 <= percent <= 100:
            raise self.refusal(f"{label} must be between 0 and 100 per cent", name)
        return None if percent is None else percent / 100

    def numbers(self, name: str, label: str) -> list[float]:
        """A field of numbers, or of dates as days, with commas, semicolons or spaces between them."""
        words = re.split(r"[,;]?\s+|;", self.text(name).rstrip(",;"))
        with self.about(name):
            return [
                number for word in filter(None, words) for number in _listed(word, label, len(words) == 1)
            ]

    def file(self) -> bytes | Path:
        upload = self.form.get("file")
        if not isinstance(upload, UploadFile) or not upload.filename:
            raise self.refusal("choose a file first", "file")
        if (upload.size or 0) > _IN_MEMORY and _OPEN_FILES.is_dir():
            upload.file.flush()
            return _OPEN_FILES / str(upload.file.fileno())
        return upload.file.read()

    def read_options(self) -> intake.ReadOptions:
        given = {name: self.text(name) for name in intake.ReadOptions.model_fields}
        return design.parse(intake.ReadOptions, {name: value for name, value in given.items() if value})

    def _signed(self, text: str) -> str:
        return hmac.new(self._secret.encode(), text.encode(), hashlib.sha256).hexdigest()

    @property
    def csrf(self) -> str:
        """What a form must send back. Only a page of ours can know it, as it derives from a cookie."""
        return self._signed("csrf")

    def _cookie_name(self, kind: str) -> str:
        # Browsers share cookies among a host's ports, where a demo may run beside a real server.
        port = self.request.headers.get("host", "").rpartition(":")[2]
        return f"multiwave_{kind}_{port}" if port.isascii() and port.isdecimal() else f"multiwave_{kind}"

    def cookie(self, kind: str) -> str:
        return self.request.cookies.get(self._cookie_name(kind), "")

    @property
    def scheme(self) -> str:
        forwarded = self.request.headers.get("x-forwarded-proto") == "https"
        return "https" if forwarded else self.request.scope["scheme"]

    @property
    def origin(self) -> str:
        """This server's address, as the browser knows it."""
        return f"{self.scheme}://{self.request.url.netloc}"

    def set_cookie(self, response: Response, kind: str, value: str, max_age: int | None = None) -> Response:
        """An empty value removes it."""
        response.set_cookie(
            self._cookie_name(kind),
            value,
            max_age if value else 0,
            secure=self.scheme == "https",
            httponly=True,
            samesite="lax",
        )
        return response

    def redirect(self, path: str, notice: str = "") -> Response:
        """Go to a page, which shows the `notice` once. It travels in a cookie, so it must name no subject."""
        response = RedirectResponse(path, 303, {"Content-Security-Policy": POLICY})
        if notice:
            packed = urlsafe_b64encode(notice.encode()).decode().rstrip("=")
            self.set_cookie(response, "notice", f"{packed}.{self._signed('notice ' + packed)}", 60)
        return response

    def to_sign_in(self) -> Response:
        """Go to sign in, and remember the page that was wanted: for a form, the one that it was on."""
        address = str(self.request.url.replace(scheme="", netloc=""))
        if self.request.method != "GET":
            address = self.request.headers.get("referer", "").removeprefix(self.origin)
        response = self.redirect("/sign-in")
        if _OWN_PAGE.fullmatch(address):
            self.set_cookie(response, "back", address.encode().hex(), _WAY_BACK_SECONDS)
        return response

    def from_sign_in(self) -> Response:
        try:
            address = bytes.fromhex(self.cookie("back")).decode()
        except ValueError:
            address = ""
        response = self.redirect(address if _OWN_PAGE.fullmatch(address) else "/")
        return self.set_cookie(response, "back", "") if address else response

    def _notice(self) -> str:
        packed, _, signature = self.cookie("notice").partition(".")
        if not hmac.compare_digest(signature.encode(), self._signed("notice " + packed).encode()):
            return ""
        return urlsafe_b64decode(packed + "==").decode()

    def render(self, template: str, status: int = 200, **values: object) -> Response:
        notice, actor = self._notice(), getattr(self.request.state, "actor", None)
        common = {"visit": self, "actor": actor, "notice": notice, "error": self.error}
        with wording.in_zone(self.zone):
            page = _TEMPLATES.get_template(template).render(common | values)
        response = HTMLResponse(page, status, {"Content-Security-Policy": POLICY})
        if notice:
            self.set_cookie(response, "notice", "")
        if not self.session:
            self.set_cookie(response, "visitor", self._secret)
        return response

    def failure(self, status: int, message: str) -> Response:
        return self.render(
            "failure.html", status, code=status, message=message, request_id=logs.request_id.get()
        )


def _listed(word: str, label: str, is_alone: bool) -> list[float]:
    """Among words with spaces between them, 1,825 is one number. Alone, it may as well be two."""
    if (days := parse_date(word)) is not None:
        return [days]
    if not re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", word):
        return [_number(part, label) for part in word.split(",") if part]
    if is_alone:
        raise InvalidInput(
            f"{quote(word)} may be one number or several: leave the comma out, or put a space after it"
        )
    return [float(word.replace(",", ""))]


def _number(text: str, label: str) -> float:
    value = parse_number(text)
    if value is None or not math.isfinite(value):
        raise InvalidInput(f"{label} must be a number, not {quote(text)}")
    return value
