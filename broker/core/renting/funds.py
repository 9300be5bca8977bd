"""The limits on rent, and what is charged against them."""

from collections import defaultdict
from collections.abc import Mapping

from broker.core.specs import PayerSpec
from broker.core.state.machine import Machine, Payer, Provider

ROUNDING = 1 - 1e-9  # keeps a sum of rents under its limit


class Funds:
    """A machine's whole life is set aside before it is rented, so no limit can be passed."""

    def __init__(self, machines: Mapping[str, Machine]) -> None:
        self.by_owner: defaultdict[str, float] = defaultdict(float)
        self._machines, self._payers = machines, dict[str, Payer]()

    def payer(self, spec: PayerSpec) -> Payer:
        return self._payers.setdefault(spec.id, Payer(spec, spec.rent))

    def keep_only(self, batches: Mapping[str, object]) -> None:
        """And those that still pay for a machine."""
        paying = {one.payer for one in self._machines.values()}
        paying |= {payer for one in self._machines.values() for payer, _ in one.shares}
        self._payers = {name: one for name, one in self._payers.items() if name in batches or one in paying}

    def left(
        self, payer: Payer, provider: Provider | None, now: float, own: bool = True
    ) -> tuple[float, str]:
        """What it may still commit to, and the limit that says so. `own` counts its own commitments."""
        spec = payer.spec
        machines = [one for one in self._machines.values() if own or one.payer is not payer]
        of_batch = sum(one.committed(now) for one in machines if one.payer is payer)
        of_owner = sum(one.committed(now) for one in machines if one.payer.spec.owner == spec.owner)
        limits = [
            (spec.max_rent - payer.rent - of_batch, "its max_rent allows no more"),
            (
                spec.allowance - self.by_owner.get(spec.owner, 0.0) - of_owner,
                "its submitter's --max-rent allows " + ("no more" if spec.allowance else "none"),
            ),
        ]
        if provider:
            of_provider = sum(one.committed(now) for one in machines if one.provider is provider)
            amount = provider.spec.most_a_day - provider.rent_of_last_day(now) - of_provider
            limits.append((amount, f"the max_rent_per_day of {provider.spec.name} allows no more"))
        amount, why = min(limits, key=lambda limit: limit[0])
        return max(amount, 0.0) * ROUNDING, why

    def charge(self, machine: Machine, until: float) -> list[tuple[PayerSpec, float]]:
        """Those who share it pay their parts, as far as they may, and its payer the rest."""
        if machine.began is None or until <= machine.paid_until:
            return []
        rest = rent = machine.price * (until - machine.paid_until)
        machine.paid_until, charges = until, []
        machine.provider.note_rent(rent, until)
        for payer, share in [*machine.shares, (machine.payer, None)]:
            part = rest if share is None else min(rent * share, rest, self.left(payer, None, until)[0])
            payer.rent, rest = payer.rent + part, rest - part
            self.by_owner[payer.spec.owner] += part
            charges += [(payer.spec, part)] if part else []
        return charges
