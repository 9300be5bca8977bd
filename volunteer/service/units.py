"""The systemd units that `volunteer install` makes. Their files are the only record of them."""

import os
import re
import subprocess
import sys
from importlib import resources
from pathlib import Path

import platformdirs

from broker.common.errors import BrokerError, InputError
from broker.common.programs.state_files import write_private
from volunteer.owner import identity
from volunteer.owner.extras import Extras
from volunteer.owner.gpus import MAKE_DEVICES
from volunteer.owner.home import Home
from volunteer.releases.installing import LINK

NAME = "fog-volunteer"
_MARK = "# Made by `volunteer install` for {}. `volunteer uninstall` removes it.\n"
_CARRIED = re.compile(
    r"(?i)VOLUNTEER_(?!TICKET$|HOME$|CONFIG$)\w+|(PIP|UV)_\w+|\w+_PROXY|SSL_CERT_\w+|\w+_CA_BUNDLE|NETRC|TZ"
)
# What a user's manager lacks, or could grant only with a user namespace.
_ONLY_FOR_THE_SYSTEM = (
    *("Wants", "After", "User", "StateDirectory", "StateDirectoryMode", "Slice"),
    *("ProtectSystem", "ProtectHome", "PrivateTmp"),
)


def carried_variables() -> dict[str, str]:
    """Those of this shell that bear on a volunteer, and that a service would not have."""
    return {name: value for name, value in os.environ.items() if _CARRIED.fullmatch(name)}


def _quoted(word: object) -> str:
    return '"' + re.sub(r'["\\]', r"\\\g<0>", str(word)).replace("%", "%%") + '"'


def _launcher() -> list[object]:
    """The line's link outlasts the release that it leads to now."""
    link = Path(sys.prefix).parent / LINK
    if link.resolve() == Path(sys.prefix).resolve():
        return [link / "bin/volunteer"]
    return [sys.executable, "-P", "-m", "volunteer"]


class Units:
    """Those of the system for root, and otherwise the user's own."""

    def __init__(self) -> None:
        self.of_system = os.geteuid() == 0
        self.systemctl = ["systemctl"] if self.of_system else ["systemctl", "--user"]
        own = platformdirs.user_config_path() / "systemd/user"
        self._folder = Path("/etc/systemd/system") if self.of_system else own

    def check(self) -> None:
        try:
            self.tell("show-environment")
        except BrokerError as error:
            way = " `volunteer join` needs none."
            if not self.of_system and Path("/run/systemd/system").exists():
                way = " Log in as this user, or run it as root."
            raise InputError(f"a service needs systemd, and {error}.{way}") from None

    def tell(self, *arguments: str) -> None:
        command = [*self.systemctl, *arguments]
        try:
            done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        except OSError:
            raise BrokerError("systemctl is not installed") from None
        if done.returncode:
            raise BrokerError(f"`{' '.join(command)}` failed: {' '.join(done.stderr.split()).rstrip('.')}")

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob(f"{NAME}*.service"))

    def find(self, home: Home) -> Path | None:
        return next(
            (one for one in self._files() if one.read_text().startswith(_MARK.format(home.name))), None
        )

    def made_by_hand(self) -> Path | None:
        return next((one for one in self._files() if not one.read_text().startswith(_MARK[:30])), None)

    def start(self, unit: Path) -> None:
        self.tell("start", unit.name)

    def stop(self, unit: Path) -> None:
        self.tell("stop", unit.name)

    def add(self, home: Home, lent: Extras) -> tuple[str, str]:
        """And start it. Returns how it runs from now on, and where its log is."""
        unit = self._write(home, lent)
        self.tell("daemon-reload")
        self.tell("enable", "--now", unit.name)
        when = "at boot" if self.of_system else "when you log in, or at boot after `loginctl enable-linger`"
        log = f"`journalctl {'-u' if self.of_system else '--user-unit'} {unit.stem}`"
        return f"runs as {unit.name}, and starts {when}", log

    def _write(self, home: Home, lent: Extras) -> Path:
        unit = self.find(home) or self._folder / f"{NAME}.service"
        if not self.find(home) and unit.exists():
            unit = unit.with_stem(f"{NAME}-{home.name.encode('punycode').decode().removesuffix('-')}")
        self._folder.mkdir(parents=True, exist_ok=True)
        variables = carried_variables() | ({} if self.of_system else {"PATH": os.environ.get("PATH", "")})
        escaped = {name: re.sub(r'["\\$`]', r"\\\g<0>", value) for name, value in variables.items()}
        lines = "".join(f'{name}="{value}"\n' for name, value in escaped.items())
        write_private(unit.with_suffix(".env"), os.fsencode(lines))  # a proxy's login may be among them
        unit.write_text(self._text(home, unit.with_suffix(".env"), lent))
        unit.chmod(0o644)
        return unit

    def _text(self, home: Home, variables: Path, lent: Extras) -> str:
        changes = {
            "Description": f"Fog broker volunteer {home.name}",
            "Environment": _quoted(f"VOLUNTEER_HOME={home.folder.parent}"),
            "EnvironmentFile": str(variables).replace("%", "%%"),
            "ExecStart": " ".join(map(_quoted, [*_launcher(), "join", "--name", home.name])),
        }
        changes["ProtectSystem"] = "strict" + "".join(
            f"\nReadWritePaths={_quoted(f'-{one}')}" for one in lent.folders(writable=True)
        )
        if lent.gpus:
            changes["NoNewPrivileges"] = f"yes\nExecStartPre=-+{' '.join(MAKE_DEVICES)}"
        if not self.of_system:
            here = filter(None, identity.own()[:2])  # other machines may share the user's folder of units
            changes["Description"] += "".join(f"\nConditionHost=|{one}" for one in here)
            changes |= dict.fromkeys(_ONLY_FOR_THE_SYSTEM, "") | {"WantedBy": "default.target"}
        text = _MARK.format(home.name)
        for line in resources.files(__package__).joinpath(f"{NAME}.service").read_text().splitlines():
            key, _, value = line.partition("=")
            if line.startswith("["):
                text += f"\n{line}\n"
            elif not line.startswith("#") and (value := changes.get(key, value)):
                text += f"{key}={value}\n"
        return text

    def remove(self, unit: Path) -> None:
        self.tell("disable", "--now", unit.name)
        unit.unlink()
        unit.with_suffix(".env").unlink(missing_ok=True)
        self.tell("daemon-reload")
        subprocess.run([*self.systemctl, "reset-failed", unit.name], capture_output=True)
