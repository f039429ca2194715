"""Who may talk to the control endpoint, and how much they may say."""

import hmac
import ipaddress
import os
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rtmeg import limits
from rtmeg.config.sections import Control
from rtmeg.errors import RtmegError

SHORTEST_TOKEN = 16
"""Too many to guess over a network, if they are random."""
GUARDED = ("/v1/", "/metrics")
"""The pages and `/health` hold no data, and need no token."""
POLICY = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address is not None and address.is_loopback


def token_for(settings: Control) -> str | None:
    """The token that callers must send. There has to be one unless only this machine can call."""
    token = settings.token.get_secret_value() if settings.token else os.environ.get("RTMEG_TOKEN")
    if not is_loopback(settings.host) and len(token or "") < SHORTEST_TOKEN:
        raise RtmegError(
            f"others can reach {settings.host}, so it needs a token of at least {SHORTEST_TOKEN} "
            "characters. Set this key or the environment variable RTMEG_TOKEN.",
            "control.token",
        )
    return token or None


class Gate:
    """Checks Host, Origin, token and size before the application sees a request."""

    def __init__(self, app: ASGIApp, settings: Control) -> None:
        self._app = app
        self._token = token_for(settings)
        self._hosts = {host.lower() for host in (settings.host, *settings.allowed_hosts)}
        self._local = is_loopback(settings.host)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        refusal, body = self._refusal(scope), bytearray()
        while not refusal:
            message = await receive()
            body += message.get("body", b"")
            if len(body) > limits.REQUEST_BYTES:
                refusal = 413, f"the request exceeds {limits.REQUEST_BYTES} bytes. Send less."
            if not message.get("more_body"):
                break
        unread: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["Content-Security-Policy"] = POLICY
                headers["X-Content-Type-Options"] = "nosniff"
            await send(message)

        app = (
            JSONResponse({"detail": refusal[1], "field": None}, refusal[0])
            if refusal
            else self._app
        )
        await app(scope, replay, send_with_policy)

    def _refusal(self, scope: Scope) -> tuple[int, str] | None:
        headers = Headers(scope=scope)
        host = headers.get("host", "").lower()
        if not self._known(host):
            return 403, "this Host is not allowed. Add its name to control.allowed_hosts."
        if headers.get("origin", f"http://{host}").lower() not in (
            f"http://{host}",
            f"https://{host}",
        ):
            return 403, "pages from other origins may not call this service."
        if self._token and scope["path"].startswith(GUARDED):
            scheme, _, given = headers.get("authorization", "").partition(" ")
            same = hmac.compare_digest(given.encode("latin-1"), self._token.encode())
            if scheme.lower() != "bearer" or not same:
                return 401, "the token is missing or wrong. Send `Authorization: Bearer TOKEN`."
        length = headers.get("content-length", "0")
        if length.isdecimal() and int(length) > limits.REQUEST_BYTES:
            return 413, f"the request exceeds {limits.REQUEST_BYTES} bytes. Send less."
        return None

    def _known(self, host: str) -> bool:
        """A page can rebind its own domain name to this machine, but not an IP address."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        return name in self._hosts or (is_loopback(name) if self._local else bool(_address(name)))
