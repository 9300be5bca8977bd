import pytest

from harness import windows
from harness.pool import Pool, wait_for
from tests.needs import require


class Lab(Pool):
    """A broker on Linux, and a Windows machine, `pc`, on another host."""

    def lend(self, name, *flags, guest=False, wait=True, **variables):
        enrolled = (self.pc.disk / "homes" / name / "enrolment.json").exists()
        ticket = [] if enrolled else [self.ticket(guest=guest)]
        terms = ["--name", name, "--cores", "1", "--no-sandbox", *["--network"] * guest, *map(str, flags)]
        command = [self.pc.VOLUNTEER, "-m", "volunteer", "join", *ticket, *terms]
        self.processes[name] = self.pc.spawn(command, self.folder / f"{name}.log", **variables)
        if wait:
            self.wait_ready(name)

    def volunteer(self, *words, **options):
        return self.pc.run([self.pc.VOLUNTEER, "-m", "volunteer", *words], **options)

    def leave(self, name):
        self.volunteer("leave", "--name", name)
        assert self.processes.pop(name).wait(60) == 0, self.log(name)
        wait_for(lambda: name not in self.nodes())


@pytest.fixture(scope="module")
def lab(network):
    require(windows.obstacle())
    server, host = network.host("server"), network.host("pc")
    with (
        windows.Windows(host, VOLUNTEER_HOME=r"C:\homes") as pc,
        server.inside(),
        Lab(network.folder / "lab") as lab,
    ):
        lab.pc = pc
        lab.start_broker("--host", "0.0.0.0")
        yield lab
