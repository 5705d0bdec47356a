"""The command that starts the dashboard, and the settings that it hands to that process. No Streamlit is imported."""

import ipaddress
import os
import sys
from dataclasses import dataclass
from pathlib import Path

from reobserve.analytics.errors import InputError

PASSWORD = "REOBSERVE_PASSWORD"
ALLOWED_HOSTS = "REOBSERVE_ALLOWED_HOSTS"
READ_ONLY = "REOBSERVE_READ_ONLY"
UPLOAD_MEGABYTES = 200

_SERVER = Path(__file__).parents[2] / "dashboard" / "server.py"
# Flags outrank any Streamlit configuration file of the user's.
_SETTINGS = {
    "browser.gatherUsageStats": "false",
    "client.disableDataExport": "true",  # Streamlit's own CSV export would let a name be a formula.
    "client.showErrorDetails": "none",
    "client.showErrorLinks": "false",
    "client.toolbarMode": "viewer",
    "global.developmentMode": "false",
    "logger.hideWelcomeMessage": "true",  # The greeting asks an outside server for this machine's address.
    "logger.level": "warning",
    "runner.magicEnabled": "false",
    "server.baseUrlPath": "",
    "server.enableAgentApi": "false",
    "server.enableStaticServing": "false",
    "server.fileWatcherType": "none",
    "server.headless": "true",
    "server.maxUploadSize": str(UPLOAD_MEGABYTES),
    "theme.baseFontSize": "15",
    "theme.dark.primaryColor": "#3d84e0",
    "theme.light.primaryColor": "#1f62b8",
}


@dataclass(frozen=True)
class Launch:
    """A process to start, the variables to add to its environment, and where it will answer."""

    arguments: list[str]
    environment: dict[str, str]
    url: str


def command(host: str = "127.0.0.1", port: int = 8501, read_only: bool = False) -> Launch:
    """How to start the dashboard. An address beyond loopback is refused unless REOBSERVE_PASSWORD is set."""
    if not 0 < port < 65_536:
        raise InputError(f"the port must be from 1 to 65,535, not {port}.")
    local = _is_loopback(host)
    if not local and not os.environ.get(PASSWORD, "").strip():
        raise InputError(
            f"other machines can reach {host!r}, so it needs a password. Set {PASSWORD}, or use 127.0.0.1."
        )
    named = [name for part in os.environ.get(ALLOWED_HOSTS, "").split(",") if (name := part.strip().lower())]
    # The names by which others reach this machine are unknown. There the password does the Host check's job.
    hosts = list(dict.fromkeys(["localhost", "127.0.0.1", "::1", host.lower(), *named])) if local or named else ["*"]
    settings = {**_SETTINGS, "server.address": host, "server.port": str(port)}
    flags = [f"--{key}={value}" for key, value in settings.items()]
    flags += [f"--server.allowedHosts={name}" for name in hosts]
    shown = {"0.0.0.0": "127.0.0.1", "::": "::1", "": "127.0.0.1"}.get(host, host)
    return Launch(
        [sys.executable, "-P", "-m", "streamlit", "run", str(_SERVER), *flags],
        {READ_ONLY: "1" if read_only else ""},
        f"http://{f'[{shown}]' if ':' in shown else shown}:{port}",
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
