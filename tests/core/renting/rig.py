from broker.core import commands, events
from broker.core.specs import NodeSpec, Prices
from tests.core.rig import Rig


class RentingRig(Rig):
    """It answers the core's commands, and keeps its own account of each machine."""

    def __init__(self, *providers):
        super().__init__(providers=providers)
        self.living, self.lives, self.charges, self._answered = {}, [], [], 0

    def tell(self, event):
        super().tell(event)
        while self._answered < len(self.commands):
            self._answered += 1
            match command := self.commands[self._answered - 1]:
                case commands.MakeForecast():
                    self.tell(events.DemandForecast(self.forecast().demand()))
                case commands.StartMachine():
                    self.living[command.name] = command
                    of_provider = [one for one in self.living.values() if one.provider == command.provider]
                    assert len(of_provider) <= command.provider.most
                    self.tell(events.MachinesSeen({command.name: self.now}))
                case commands.EndMachine():
                    self.remove(command.name)
                case commands.RecordMachine():
                    provider = command.name.partition("-")[0]
                    self.charges += [(self.now, provider, payer, rent) for payer, rent in command.charges]

    def remove(self, name):
        if asked := self.living.pop(name, None):
            self.lives.append((self.now - asked.asked) * asked.provider.price)
            self.leave(name, lost=False)
            self.tell(events.MachineEnded(name, self.now))

    def boot(self, name, **more):
        sizes = (self.living[name].provider.slots, 1000.0, 8000.0, 0.001)
        self.tell(events.NodeJoined(NodeSpec(name, "cloud", Prices(0.0, 0.0, 0.0), *sizes, **more)))
