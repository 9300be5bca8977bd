"""The volunteer's agent, which runs its tasks. Links and Ray nodes come and go while it stays."""

import asyncio
import contextlib
import secrets
import shutil
from pathlib import Path
from typing import Any

import msgspec

from broker.common.messages.attempts import NodeConfig
from broker.common.messages.codec import decode_line, encode_line
from broker.common.programs.lifetime import first_of
from broker.common.ray.folder import RayFolder
from broker.common.ray.launcher import Confinement, NodeFailed, StderrTail, kill, start_program
from broker.common.system import files, streams
from volunteer.owner import installs
from volunteer.owner.extras import Extras
from volunteer.owner.home import Home, volunteer_home
from volunteer.owner.terms import Terms
from volunteer.runner import agent_socket, disk, outbox

PROGRAM = "volunteer.runner.agent_server"
STOP_TIMEOUT, FOLDERS_PERIOD = 2.0, 0.5  # seconds


class AgentProcess:
    """It is started when the volunteer first works, and again after each rest."""

    def __init__(self, home: Home, slots: int, sandbox: str | None, terms: Terms, extras: Extras) -> None:
        self.running: list[agent_socket.Running] = []
        self._home, self._sandbox, self._owners_terms, self._extras = home, sandbox, terms, extras
        self._terms = agent_socket.Terms(slots)
        self._sources: installs.Sources | None = None
        self._process: asyncio.subprocess.Process | None = None
        self._life: asyncio.Task[str] | None = None
        self._changing = asyncio.Lock()
        self._stale = False

    @property
    def alive(self) -> bool:
        return self._life is not None and not self._life.done()

    @property
    def is_stale(self) -> bool:
        """Whether a lent folder has been replaced, or mounted anew. Its sandbox still shows the old one."""
        return self._stale and self.alive

    @property
    def pid(self) -> int:
        return self._process.pid if self._process else 0

    def has_results(self) -> bool:
        """Whether outcomes that the broker has yet to store wait on the disk."""
        return outbox.count_outcomes(self._home.work / outbox.FOLDER) > 0

    def discard_results(self) -> None:
        shutil.rmtree(self._home.work / outbox.FOLDER, ignore_errors=True)

    def tell(self, **changes: Any) -> None:
        """The keywords are fields of `Terms`."""
        self._terms = msgspec.structs.replace(self._terms, **changes)
        self._write(self._terms)

    def save_checkpoints(self) -> None:
        self.tell(drains=self._terms.drains + 1)

    def _write(self, message: object) -> None:
        stdin = self._process and self._process.stdin
        if stdin and not stdin.is_closing():
            stdin.write(encode_line(message))

    async def start(self, config: NodeConfig) -> Confinement:
        """Unless it is running. Returns what a Ray node needs to reach it."""
        async with self._changing:
            if not self.alive:
                self._sources = self._sources or await asyncio.to_thread(
                    installs.find_sources, self._owners_terms.package_index, self._owners_terms.conda_channel
                )
                await self._start(config, self._sources)
        return self._for_ray

    async def _start(self, config: NodeConfig, sources: installs.Sources) -> None:
        self._stale, self._lent = False, await asyncio.to_thread(self._extras.identities)
        self._clear_work()
        self._home.work.mkdir(mode=files.PRIVATE_FOLDER, exist_ok=True)
        hidden, token = [volunteer_home(), *installs.PIP_FILES], secrets.token_hex(32)
        variables = {installs.VARIABLE: msgspec.json.encode(sources).decode()}
        extras = self._extras
        writable = [self._home.work, *extras.folders(writable=True)]
        readable = [*map(Path, sources.readable), *extras.folders(writable=False)]
        confinement = Confinement(self._sandbox, hidden, writable, readable, variables, extras.devices())
        config = msgspec.structs.replace(
            config, data=extras.data, programs=extras.programs, gpus=extras.gpus, resources=extras.resources
        )
        with contextlib.ExitStack() as folders:
            folders.callback((own := RayFolder()).remove)
            folders.callback((shared := RayFolder()).remove)
            listener, address = streams.listen(shared.path)
            with listener:
                self._process = await start_program(PROGRAM, own.path, confinement, None, listener)
            self._life = asyncio.create_task(self._live(self._process, folders.pop_all()))
        self._write(agent_socket.Start(config, token))
        self._write(self._terms)
        reach = {agent_socket.VARIABLE: f"{token} {address}"}
        self._for_ray = Confinement(self._sandbox, hidden, readable=[shared.path], variables=reach)

    async def _live(self, process: asyncio.subprocess.Process, folders: contextlib.ExitStack) -> str:
        """Returns its last words."""
        assert process.stdout and process.stderr
        stderr = StderrTail(process.stderr)
        with folders:
            try:
                await first_of(self._listen(process.stdout), process.wait(), self._watch_folders())
            finally:
                await kill(process)
                self.running = []
                self._clear_work()
        return await stderr.last()

    async def _listen(self, stdout: asyncio.StreamReader) -> None:
        while line := await stdout.readline():
            self.running = decode_line(line, list[agent_socket.Running])
            self._write(self._terms)

    async def _watch_folders(self) -> None:
        while self._sandbox and self._lent:
            await asyncio.sleep(FOLDERS_PERIOD)
            self._stale = await asyncio.to_thread(self._extras.identities) != self._lent
        await asyncio.Event().wait()

    async def died(self) -> None:
        """Ends only by raising."""
        assert self._life
        why = await asyncio.shield(self._life)
        raise NodeFailed(f"its agent stopped: {why}")

    async def stop(self) -> None:
        """It hands back what it runs, and leaves on the disk what the broker has not stored."""
        async with self._changing:
            if self._life and self._process and self._process.stdin and self.alive:
                self._process.stdin.close()
                await asyncio.wait([self._life], timeout=STOP_TIMEOUT)
                await kill(self._process)
                await asyncio.wait([self._life])

    def _clear_work(self) -> None:
        """Installed packages stay, for the next time."""
        for folder in self._home.work.glob("agent-*"):
            disk.remove(folder)
