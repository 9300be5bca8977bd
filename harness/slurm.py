"""A real Slurm cluster of one node, on a test host. Needs root, and Debian's slurmctld, slurmd and munge."""

import os
import shutil
import subprocess

from harness.pool import wait_for

_SETTINGS = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1,bf_interval=1
SlurmdParameters=config_overrides
DefMemPerCPU=500
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=32000
PartitionName=short Nodes=localhost Default=YES MaxTime=30 State=UP
"""
# Jobs run as root, and what they install must not stay on this machine.
_COVER = """for place in /opt /usr/local/bin; do
    mkdir -p "$0/upper$place" "$0/work$place"
    mount -t overlay -o "lowerdir=$place,upperdir=$0/upper$place,workdir=$0/work$place" none $place
done"""


def obstacle():
    missing = [
        tool
        for tool in ("slurmctld", "slurmd", "sbatch", "munged")
        if not shutil.which(tool, path="/usr/bin:/usr/sbin")
    ]
    return f"{' and '.join(missing)} must be installed" if missing else None


class Slurm:
    """It ends with its host, which must have an address beside loopback's, or Slurm resolves none."""

    def __init__(self, host, cpus=4):
        self._host, self.folder = host, host.home / "slurm"
        self.folder.mkdir()
        (settings := self.folder / "slurm.conf").write_text(_SETTINGS.format(folder=self.folder, cpus=cpus))
        self.environment = {"SLURM_CONF": str(settings)}
        (key := self.folder / "munge.key").write_bytes(os.urandom(64))
        key.chmod(0o600)
        files = {"key-file": key.name, "socket": "munge.socket", "pid-file": "munge.pid", "seed-file": "seed"}
        self._start(
            "munged", "--force", "-F", *(f"--{flag}={self.folder / name}" for flag, name in files.items())
        )
        wait_for((self.folder / "munge.socket").exists)
        named = ("unshare", "--uts", "--mount", "sh", "-ec")
        self._start(*named, "hostname localhost; exec slurmctld -D")
        self._start(*named, f"hostname localhost; {_COVER}; exec slurmd -D", self.folder)
        wait_for(lambda: self.run("sinfo", "--noheader", "--format=%T", check=False) == "idle\n")

    def _start(self, *command):
        self._host.popen(command, env=self.environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def run(self, *command, check=True):
        return self._host.run(command, env=self.environment, check=check).stdout

    def jobs(self):
        """The state of each, by its name."""
        return dict(map(str.split, self.run("squeue", "--noheader", "--format=%j %T").splitlines()))
