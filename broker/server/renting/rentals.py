"""Joins the core's renter to the store, the tickets and each provider's keeper."""

import asyncio
import contextlib
import functools
import importlib.util
import logging
import math
import sqlite3
import time
from collections.abc import Callable

from broker.cluster.monitor import Monitor
from broker.common.benchmark import spin
from broker.common.errors import InputError
from broker.common.messages.attempts import Gpu
from broker.common.messages.gateway import PRICES
from broker.common.network.hosts import is_loopback
from broker.core import commands, events
from broker.core.specs import ProviderSpec
from broker.model.providers import ProviderSettings
from broker.model.report import Record
from broker.model.settings import Settings
from broker.server.engine.engine import Engine
from broker.server.engine.forecaster import Forecaster
from broker.server.renting.keeper import Keeper
from broker.server.renting.providers.base import Order, Provider
from broker.server.renting.providers.command import Command
from broker.server.renting.providers.ec2 import Ec2
from broker.server.renting.providers.slurm import Slurm
from broker.store import machines
from broker.store.database import Database
from broker.store.members import Members

log = logging.getLogger(__name__)

KINDS: dict[str, Callable[[ProviderSettings, str], Provider]] = {
    "slurm": Slurm,
    "ec2": Ec2,
    "command": Command,
}
REJOIN = 20.0  # seconds after a start, for which nothing is decided while a volunteer has yet to come back
ENDING_WAIT = 10.0  # that a report waits for its batch's machines to go
LEARNT = "providers"


def _stopping(settings: ProviderSettings) -> float:
    return min(max(settings.boot / 4, 2.0), 30.0)


def provider_specs(settings: Settings, address: str, database: Database) -> tuple[ProviderSpec, ...]:
    """Until one has joined, a machine's cores are taken to be as fast as the broker's own."""
    specs, learnt, own_mips = [], database.get(LEARNT, {}), functools.cache(_own_mips)
    for one in settings.providers:
        if one.kind == "ec2" and not importlib.util.find_spec("boto3"):
            raise InputError(f"the provider {one.name} needs boto3: pip install 'fog-broker[ec2]'")
        if one.kind == "ec2" and is_loopback(address) and not settings.public_url:
            log.warning("No instance of %s can reach this broker at %s; set `address`.", one.name, address)
        known = learnt.get(one.name, {})
        known = known if known.get("of") == [one.boot, one.instance_type] else {}
        spec = ProviderSpec(
            one.name,
            slots=0,
            mips=known.get("mips") or own_mips(),
            memory=0.0,
            price=one.price_per_hour / 3600,
            boot=known.get("boot", one.boot),
            most=one.max,
            spot=one.spot,
            queues=one.kind == "slurm",
            idle=one.idle,
            stopping=_stopping(one),
            most_a_day=math.inf if one.max_rent_per_day is None else one.max_rent_per_day,
            gpus=(Gpu("", one.gpu_memory),) * one.gpus,
            data=frozenset(one.data),
            resources=tuple(sorted(one.resources.items())),
        )
        specs.append(spec)
    return tuple(specs)


def _own_mips() -> float:
    began = time.thread_time()
    spin(100)
    return 100 / (time.thread_time() - began)


class Rentals:
    """`invitation` makes a ticket from its secret, and gives it with the line that installs and joins."""

    def __init__(
        self,
        settings: Settings,
        database: Database,
        members: Members,
        engine: Engine,
        forecaster: Forecaster,
        monitor: Monitor,
        clock: Callable[[], float],
        invitation: Callable[[str], tuple[str, str]],
    ) -> None:
        self.clock, self.lease, self.tell, self.spawn = clock, settings.lease, engine.tell, engine.spawn
        self._database, self._members, self._engine, self._invitation = database, members, engine, invitation
        self._forecaster, self._monitor, self._tag = forecaster, monitor, engine.core.config.machine_tag
        self._keepers = {one.place: self._new_keeper(one, retired=False) for one in settings.providers}
        self._ready, self._learnt = asyncio.Event(), database.get(LEARNT, {})

    def _new_keeper(self, settings: ProviderSettings, retired: bool) -> Keeper:
        return Keeper(settings, KINDS[settings.kind](settings, self._tag), self._tag, self, retired)

    def _keeper_of(self, machine: str) -> Keeper | None:
        return next((one for one in self._keepers.values() if machine in one.kept), None)

    def resume(self) -> None:
        """Once the core has the stored batches, and before any volunteer can join."""
        sql, specs = self._database.sql, []
        for row in machines.living(sql):
            stored = ProviderSettings.model_validate_json(row["settings"])
            keeper = self._keepers.get(stored.place) or self._new_keeper(stored, retired=True)
            self._keepers[stored.place] = keeper
            keeper.restore(
                row["name"], row["ends_at"], row["latest"], row["paid_until"], row["began"] is not None
            )
            spec = machines.spec_of(sql, self._members, row)
            specs.append(
                spec._replace(ending="its provider had left the settings") if keeper.retired else spec
            )
        if self._keepers:
            spent = machines.rent_by_owner(sql), machines.rent_of_last_day(sql, self.clock())
            self.tell(events.MachinesRestored(specs, *spent))
            for keeper in self._keepers.values():
                self.spawn(keeper.run())
            self.spawn(self._wait_for_volunteers())

    async def _wait_for_volunteers(self) -> None:
        """Or machines would be rented for want of those that are about to come back."""
        listed = self._members.listed()["volunteers"]
        awaited = [one["name"] for one in listed if not one["guest"] and not one["refused"]]

        def is_back(name: str) -> bool:
            connected = self._monitor.present.get(name)
            return connected is not None and connected.state not in ("starting", "measuring")

        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(REJOIN):
                while not all(map(is_back, awaited)):
                    await asyncio.sleep(0.1)
                for keeper in self._keepers.values():
                    await keeper.has_looked.wait()
                    while keeper.kept.keys() - self._engine.queries.machine_states().keys():  # strays
                        await asyncio.sleep(0.1)
        self._ready.set()

    def carry_out(self, command: commands.Command) -> None:
        journal = self._engine.journal
        match command:
            case commands.MakeForecast():
                self.spawn(self._forecast())
            case commands.StartMachine():
                self._start(command)
            case commands.EndMachine():
                if keeper := self._keeper_of(command.name):
                    keeper.end(command.name, command.why)
            case commands.RecordDecision():
                journal.add(command)
            case commands.RecordMachine():
                journal.add(command)
                journal.after_writing(functools.partial(self._recorded, command))

    async def _forecast(self) -> None:
        await self._ready.wait()
        self.tell(events.DemandForecast(await self._forecaster.demand()))

    def _start(self, asked: commands.StartMachine) -> None:
        keeper = next(
            one
            for one in self._keepers.values()
            if one.settings.name == asked.provider.name and not one.retired
        )
        try:
            with self._database.transaction():
                machines.add(self._database, asked, keeper.settings.model_dump_json())
                free = dict.fromkeys(PRICES, 0.0)  # the rent pays for all
                secret = self._members.invite_volunteers("cloud", free, None, 1, machine=asked.name)
        except sqlite3.OperationalError as error:
            self.tell(events.MachineFailed(asked.name, f"the store cannot be written to: {error}"))
            return self.tell(events.MachineEnded(asked.name, asked.asked))
        order = Order(asked.name, *self._invitation(secret), asked.shortest, asked.latest - asked.asked)
        keeper.start(order, asked.ends_at, self._stored())

    async def _stored(self) -> None:
        """A flush that fails at once must fail the start alone, as a later failure does."""
        await self._database.durable()

    def _recorded(self, record: commands.RecordMachine) -> None:
        """A volunteer hears of a longer life only once a restart would know of it too."""
        if keeper := self._keeper_of(record.name):
            keeper.kept[record.name].ends_at = record.ends_at
            seen = self._engine.queries.providers(self.clock())[(settings := keeper.settings).name]
            learnt = {
                "boot": seen["boot"],
                "mips": seen["mips"],
                "of": [settings.boot, settings.instance_type],
            }
            if record.joined is not None and not keeper.retired and learnt != self._learnt.get(settings.name):
                self._database.set(LEARNT, self._learnt | {settings.name: learnt})
                self._learnt[settings.name], keeper.error = learnt, None

    def ends_in(self, node: str) -> float | None:
        """Seconds until it is to end itself, if it is rented."""
        if (keeper := self._keeper_of(node)) is None:
            return None
        return max(keeper.kept[node].ends_at - _stopping(keeper.settings) / 2 - self.clock(), 0.0)

    def is_connected(self, name: str) -> bool:
        return name in self._monitor.present and self._monitor.present[name].state != "lost"

    def dismiss(self, name: str, why: str) -> None:
        """What still runs there is handed back, at no cost to its retries."""
        with contextlib.suppress(sqlite3.OperationalError), self._database.transaction() as sql:
            machines.dismiss(sql, name, why)
        if connected := self._monitor.present.get(name):
            self._monitor.remove(connected, told := "it is no longer rented")
            connected.evict(told)
        self._monitor.forget(name, why, lost=False)

    def found_stray(self, keeper: Keeper, name: str) -> None:
        """One of this broker's that it has no record of as living, as after a restore from a backup."""
        if self._keeper_of(name):
            return
        why, row, sql = "it turned up after it had been given up", None, self._database.sql
        with contextlib.suppress(sqlite3.OperationalError):
            row = machines.reopen(sql, name, keeper.settings.model_dump_json(), why)
        keeper.restore(name, math.inf, math.inf, self.clock(), began=True)
        if row:
            self.tell(events.MachinesRestored([machines.spec_of(sql, self._members, row)]))
        keeper.end(name, why)

    async def settled(self, batch: str) -> None:
        """Wait a little for the machines that are ending, so that their whole rent is on record."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(ENDING_WAIT):
                while self._engine.queries.has_ending_machines(batch):
                    await asyncio.sleep(0.05)
        await self._engine.journal.settled()

    def providers(self) -> list[Record]:
        now, sql = self.clock(), self._database.sql
        learnt, rents, recent = (
            self._engine.queries.providers(now),
            machines.rent_by_provider(sql),
            machines.rent_of_last_day(sql, now),
        )
        return [
            {
                **settings.model_dump(include={"name", "kind", "price_per_hour", "max", "max_rent_per_day"}),
                **learnt.get(settings.name, {}),
                "machines": len(keeper.kept),
                "rent": rents.get(settings.name, 0.0),
                "rent_of_last_day": sum((rent for name, _, rent in recent if name == settings.name), 0.0),
                "error": keeper.error,
                "failures": keeper.failures,
            }
            for keeper in self._keepers.values()
            if (settings := keeper.settings) and (keeper.kept or not keeper.retired)
        ]

    def machines(self, owner: str | None, most_ended: int) -> list[Record]:
        states = self._engine.queries.machine_states()
        listed = machines.listed(self._database.sql, owner, most_ended)
        for one in listed:
            one["state"] = states.get(one["name"], "ended")
            if one["state"] == "wanted":
                one["state"] = "working" if one["joined"] else "starting"
                if keeper := self._keeper_of(one["name"]):
                    one["reason"] = keeper.kept[one["name"]].queued
        return listed
