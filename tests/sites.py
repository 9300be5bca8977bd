"""The real commands, run on test hosts."""

import json
import subprocess
import sys
import textwrap

import httpx

from harness.pool import wait_for

# What every submitter's script starts with. `show` hands a value back to the test.
PRELUDE = """
import json, os, time
from broker import Client, Task
def show(value):
    print(json.dumps(value), flush=True)
client = Client()
"""


class Site:
    """One host, and the broker or volunteer that runs on it."""

    def __init__(self, host, **environment):
        self.host = host
        self.environment = environment
        self.process = None
        self._log = host.home.with_suffix(".log")

    def run(self, program, *arguments, check=True):
        done = self.host.run([sys.executable, "-P", "-m", program, *arguments], env=self.environment)
        assert not check or done.returncode == 0, done.stderr
        return done

    def spawn(self, program, *arguments):
        with self._log.open("w") as log:
            command = [sys.executable, "-P", "-m", program, *arguments]
            self.process = self.host.popen(command, env=self.environment, stdout=log, stderr=log)

    def log(self):
        return self._log.read_text()

    def is_running(self):
        assert self.process.poll() is None, self.log()
        return True

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait(30)

    def start_script(self, code):
        command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]
        return self.host.popen(command, env=self.environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def script(self, code):
        return shown_by(self.start_script(code))


def shown_by(script):
    output, errors = script.communicate(timeout=120)
    assert script.returncode == 0, errors
    return json.loads(output)


class BrokerSite(Site):
    def __init__(self, host, **environment):
        self.home = host.home / "state"
        super().__init__(host, BROKER_HOME=str(self.home), **environment)

    def start(self, *flags):
        self.spawn("broker", "start", *flags)
        wait_for(lambda: self.is_running() and "Next" in self.log(), 120, "the broker to start")

    def invite(self, *flags):
        return self.run("broker", "invite", *flags).stdout.strip()

    def nodes(self):
        state = json.loads((self.home / "broker.json").read_text())
        with self.host.inside():
            reply = httpx.get(
                f"http://127.0.0.1:{state['port']}/v1/nodes",
                headers={"Authorization": f"Bearer {state['token']}"},
                timeout=60,
                trust_env=False,
                verify=False,
            )
        return {node["name"]: node for node in reply.json()}

    def wait_until(self, state, *names):
        def reached():
            nodes = self.nodes()
            return all(nodes.get(name, {}).get("state") == state for name in names)

        try:
            wait_for(reached, 90, f"{names} to be {state}")
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.nodes()}\n{self.log()}") from None
