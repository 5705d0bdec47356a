"""`${NAME}` in a sync configuration: values from the environment that no message, log or stored property may show."""

import os
import re
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, urlsplit

from reobserve.analytics.errors import InputError

_VARIABLE = re.compile(r"\$\{(\w+)\}")
# Shorter values, such as a port, are no secrets, and hiding them would garble messages.
_SHORTEST_SECRET = 6
_TELLING_PREFIX = 12


@dataclass(frozen=True)
class Secrets:
    """The values that were put in place of variables so far."""

    _values: set[str] = field(default_factory=set, repr=False)

    def expand(self, text: str) -> str:
        """The text with each variable replaced."""
        return _VARIABLE.sub(lambda match: self._value(match[1]), text)

    def hide(self, message: str) -> str:
        """The message without secrets, which a server can echo in content that an error then quotes, cut short."""
        for value in sorted(self._values, key=len, reverse=True):
            message = message.replace(value, "***")
            if len(value) > _TELLING_PREFIX:
                message = re.sub(re.escape(value[:_TELLING_PREFIX]) + r"[^\s'\"]*", "***", message)
        return message

    def _value(self, name: str) -> str:
        value = os.environ.get(name, "").strip()
        if not value:
            raise InputError(f"the environment variable {name} is not set.")
        parts = [value, value.rpartition(" ")[2]]
        if "://" in value:
            parts = [value.partition("://")[2], *re.findall(r"[=:]([^=:&@/]+)(?=[&@]|$)", value)]
        self._values.update(
            spelling
            for part in parts
            for spelling in (part, quote(part), unquote(part))
            if len(part) >= _SHORTEST_SECRET
        )
        return value


def shown(template: str, *, path: bool = True) -> str:
    """What messages call a location: as it was written, but without a login or a query."""
    if "://" not in template:
        return template.partition("?")[0]
    url = urlsplit(template)
    return f"{url.scheme}://{url.netloc.rpartition('@')[2]}{url.path if path else ''}"
