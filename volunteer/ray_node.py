"""The volunteer's Ray node: in the broker's cluster for a member, and in one of its own for a guest."""

import asyncio
import shutil
from collections.abc import Callable
from pathlib import Path

import msgspec

from broker.common.lifetime import first_of
from broker.common.messages import gateway as protocol
from broker.common.messages.jobs import NodeConfig
from broker.common.ray.driver import Confinement, DriverProcess
from broker.common.ray.launcher import NodeFailed, RayNode
from broker.common.ray.ports import Ports
from volunteer.link import Disconnected, Link
from volunteer.own_driver import OwnDriver
from volunteer.owner import installs
from volunteer.owner.home import Home, volunteer_home
from volunteer.owner.machine import Offer
from volunteer.owner.terms import Terms

PORT_RETRY = 0.2  # seconds


class NodeStarter:
    """Starts it afresh each time that the volunteer begins to work."""

    def __init__(
        self,
        home: Home,
        terms: Terms,
        offer: Offer,
        sandbox: str | None,
        hours_left: Callable[[], float | None],
    ) -> None:
        self._home, self._terms, self._offer, self._sandbox = home, terms, offer, sandbox
        self._hours_left = hours_left
        self._sources: installs.Sources | None = None

    async def run(self, link: Link, tier: str, guest: bool) -> None:
        """Until it is cancelled, or raises `Disconnected` or `NodeFailed`."""
        await (
            self._run_driver(link, guest) if guest or self._terms.ray_address else self._run_node(link, tier)
        )

    async def _prepare_folder(self) -> Confinement:
        self.clear_work()
        self._sources = self._sources or await asyncio.to_thread(
            installs.find_sources, self._terms.package_index
        )
        self._home.work.mkdir(mode=0o700, exist_ok=True)
        return Confinement(
            self._sandbox,
            hidden=[volunteer_home(), *installs.PIP_FILES],
            writable=[self._home.work],
            readable=list(map(Path, self._sources.readable)),
            variables={installs.VARIABLE: msgspec.json.encode(self._sources).decode()},
        )

    async def _run_driver(self, link: Link, guest: bool) -> None:
        terms, offer = self._terms, self._offer
        config = NodeConfig(
            slots=offer.slots,
            share=offer.share,
            memory=offer.memory,
            disk=terms.disk,
            folder=None if terms.ray_address else str(self._home.work),
            workdir=None,
            confined=self._sandbox is not None,
            install=terms.install,
            network=terms.has_network(guest),
            payload=0.0,
            output=0.0,
        )
        timeout, confinement = link.watchdog.timeout, await self._prepare_folder()
        process = DriverProcess(terms.ray_address, timeout, None, confinement, Ports())
        await OwnDriver(link, process, config, terms.ray_address is not None).run(self._hours_left())

    async def _run_node(self, link: Link, tier: str) -> None:
        node = RayNode()
        try:
            await self._join_cluster(link, node, tier)
        finally:
            await node.stop()

    async def _join_cluster(self, link: Link, node: RayNode, tier: str) -> None:
        grant = await link.get_ports()
        taken = await link.forward_head(grant.head) if grant.forward else []
        try:
            await node.start(
                first_port=grant.own,
                head_port=grant.head,
                token=grant.token,
                labels={"tier": tier},
                **vars(await self._prepare_folder()),
            )
        except NodeFailed as error:
            if taken:
                raise NodeFailed(f"port {taken[0]}, which the broker's head uses, is taken here") from error
            raise
        link.send(protocol.Started(node.ray_id, self._hours_left()))

        async def take_over_ports() -> None:
            while taken and await link.forward_head(grant.head):
                await asyncio.sleep(PORT_RETRY)
            await asyncio.Event().wait()

        await first_of(node.ended(), take_over_ports())
        raise Disconnected("its Ray node died")

    def clear_work(self) -> None:
        """Installed packages stay, for the next time."""
        for folder in self._home.work.glob("agent-*"):
            shutil.rmtree(folder, ignore_errors=True)
