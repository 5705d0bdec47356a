"""How a request leaves this machine: through which proxy, and trusting which certificates."""

import os
import ssl
from contextlib import suppress
from functools import cache
from ipaddress import ip_address, ip_network
from urllib.request import getproxies

import httpx

from reobserve.analytics.errors import InputError


class Routed(httpx.BaseTransport):
    """A transport that chooses the proxy for each address. httpx's own reading of NO_PROXY knows no networks."""

    def __init__(self) -> None:
        self._opened: dict[str | None, httpx.HTTPTransport] = {}

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        """Send a request by its route."""
        proxy = proxy_for(request.url)
        if proxy not in self._opened:
            trust = _shared_context(_named_authorities())
            try:
                self._opened[proxy] = httpx.HTTPTransport(verify=trust, proxy=proxy)
            except (ValueError, httpx.InvalidURL):
                raise httpx.ProxyError("its address must start with http://, https:// or socks5://") from None
        return self._opened[proxy].handle_request(request)

    def close(self) -> None:
        """Close every connection."""
        for transport in list(self._opened.values()):
            transport.close()


def proxy_for(url: httpx.URL) -> str | None:
    """The proxy that the environment, or else the system's settings, give for an address."""
    proxies = getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    if not proxy or any(_exempts(entry, url) for entry in proxies.get("no", "").lower().replace(",", " ").split()):
        return None
    return proxy.replace("socks://", "socks5://") if "://" in proxy else f"http://{proxy}"


def _exempts(entry: str, url: httpx.URL) -> bool:
    """Whether an entry of NO_PROXY covers an address: `*`, an address, a network or a domain, with any port."""
    scheme, _, entry = entry.rpartition("://")
    if scheme not in ("", "all", url.scheme):
        return False
    if entry.count(":") == 1 or "]:" in entry:
        entry, _, port = entry.rpartition(":")
        if port != str(url.port or {"http": 80, "https": 443}.get(url.scheme)):
            return False
    with suppress(ValueError):
        return ip_address(url.host) in ip_network(entry.replace("[", "").replace("]", ""), strict=False)
    return entry == "*" or f".{url.host}".endswith(f".{entry.lstrip('*.')}")


def trusting_context() -> ssl.SSLContext:
    """A new context that trusts only the authorities that the environment names, if it names any.

    Otherwise it trusts the system's store, where a company's own authority is, and certifi's for a system with none.
    """
    import certifi
    import truststore

    file, folder = _named_authorities()
    if file or folder:
        try:
            return ssl.create_default_context(cafile=file or None, capath=None if file else folder)
        except OSError as error:
            raise InputError(f"SSL_CERT_FILE names a file that cannot be used: {error}.") from None
    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(certifi.where())
    return context


def _named_authorities() -> tuple[str, str]:
    return os.environ.get("SSL_CERT_FILE", ""), os.environ.get("SSL_CERT_DIR", "")


@cache
def _shared_context(authorities: tuple[str, str]) -> ssl.SSLContext:
    """Loading certificates is slow, so requests share a context for as long as the environment names the same."""
    return trusting_context()
