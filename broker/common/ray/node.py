"""One Ray node that listens on loopback only and contacts nothing else. Run as a program by `launcher`.

`ray start` cannot do this: it refuses to join a cluster at 127.0.0.1, and a head's API server queries cloud
metadata addresses and a usage server. So this file, and no other, uses Ray's private API.

It reads one JSON line of settings, answers with one, and takes the node down when its standard input closes.
"""

import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

from broker.common.messages.codec import decode_line, encode_line
from broker.common.messages.ray_node import NodeStarted, StartNode
from broker.common.ray import watcher
from broker.common.ray.watcher import end
from broker.common.system import LINUX, WINDOWS, processes, streams

# Payloads travel inside calls, in pieces below this size, so the object store stays all but empty.
INLINE_BYTES = 8 << 20
SMALLEST_OBJECT_STORE = 80 << 20

_NEVER_MS = 2**31 - 1  # 24 days, the most that gRPC takes

CLUSTER_CONFIG = {
    "max_direct_call_object_size": INLINE_BYTES,
    "task_rpc_inlined_bytes_limit": 2 * INLINE_BYTES,
    # The runner lowers its own priority. The worker above it must answer heartbeats on a busy machine.
    "worker_niceness": 0,
    # Memory is policed a task at a time, by the governor.
    "memory_monitor_refresh_ms": 0,
    # Ray's own records are not used, and would cost every volunteer CPU and traffic.
    "enable_metrics_collection": False,
    "event_stats": False,
    "task_events_report_interval_ms": 0,
    # No objects are stored here, so their housekeeping need not wake an idle machine.
    "raylet_check_gc_period_milliseconds": 10_000,
    "object_manager_timer_freq_ms": 5000,
    "free_objects_period_milliseconds": 10_000,
    "local_fs_monitor_interval_ms": 10_000,
    "debug_dump_period_milliseconds": 0,
    "gcs_pull_resource_loads_period_milliseconds": 10_000,
    "health_check_period_ms": 10_000,
    "enable_worker_prestart": False,
    "prestart_worker_first_driver": False,
    # The broker's `node_timeout` alone says how long silence may last. After a minute, Ray would give up
    # on a frozen node, and a node on a silent head. A dead node refuses connections, so is still noticed.
    "health_check_timeout_ms": _NEVER_MS,
    "grpc_keepalive_time_ms": _NEVER_MS,
    "grpc_client_keepalive_time_ms": _NEVER_MS,
    "gcs_rpc_server_reconnect_timeout_s": _NEVER_MS // 1000,
}


def leave_out_agents(shut_port: int) -> None:
    """A raylet insists on two agents, for metrics and runtime environments, and waits for their ports.

    Neither is used here, and each is a Python process with open ports. `cat` stands in for them: it ends
    when the raylet closes its input. On Windows, which has none, they sleep until their job ends.
    """
    from ray._private import services

    _raylet = importlib.import_module("ray._raylet")  # its type stub leaves out what is used here
    start_process = services.start_ray_process
    sleeper = [getattr(sys, "_base_executable", ""), "-IS", "-c", "while 1: __import__('time').sleep(1e6)"]
    stand_in = subprocess.list2cmdline(sleeper) if WINDOWS else "sh -c cat"
    ports = {
        _raylet.METRICS_AGENT_PORT_NAME: -1,
        _raylet.METRICS_EXPORT_PORT_NAME: -1,
        _raylet.DASHBOARD_AGENT_LISTEN_PORT_NAME: -1,
        _raylet.RUNTIME_ENV_AGENT_PORT_NAME: shut_port,
    }

    def start_process_without_agents(command: list[str], *args: Any, **kwargs: Any) -> Any:
        flags = dict(part.split("=", 1) for part in command if "=" in part)
        for agent in ("--dashboard_agent_command", "--runtime_env_agent_command"):
            if agent in flags:
                command[command.index(f"{agent}={flags[agent]}")] = f"{agent}={stand_in}"
        for name, port in ports.items() if "--dashboard_agent_command" in flags else ():
            _raylet.persist_port(flags["--session_dir"], flags["--node_id"], name, port)
        return start_process(command, *args, **kwargs)

    services.start_ray_process = start_process_without_agents


def start(settings: StartNode) -> Any:
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    first, last = settings.first_port, settings.last_port
    leave_out_agents(shut_port=last)
    Node.start_api_server = lambda *args, **kwargs: None
    head = settings.head_port == first
    config = CLUSTER_CONFIG | json.loads(os.environ.get("FOG_BROKER_RAY_CONFIG", "{}"))  # for benchmarks
    role: dict[str, Any] = (
        {"gcs_server_port": first, "no_monitor": True, "_system_config": config}
        if head
        else {"gcs_address": f"127.0.0.1:{settings.head_port}"}
    )
    parameters = RayParams(
        node_ip_address="127.0.0.1",
        node_manager_port=first + 1,
        object_manager_port=first + 2,
        min_worker_port=first + 3,
        max_worker_port=last - 1,
        num_cpus=0 if head else 1,
        num_gpus=0,
        labels=settings.labels,
        object_store_memory=SMALLEST_OBJECT_STORE,
        plasma_directory=settings.folder,
        include_log_monitor=False,
        include_dashboard=False,
        temp_dir=settings.folder,
        **role,
    )
    return Node(parameters, head=head, shutdown_at_exit=False)


def main(meanwhile: Callable[[], object] | None = None) -> None:
    """The head's process is also the driver, since Ray looks for a driver's node in its own sandbox."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    processes.adopt_orphans()
    settings = decode_line(sys.stdin.readline(), StartNode)
    answer = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)
    # The answer to a closed input must not wait for Ray, which can take a minute to give up on a start.
    threading.Thread(target=end_with_input, args=(settings.folder,), daemon=True).start()
    try:
        node = start(settings)
        answer.write(encode_line(NodeStarted(node.node_id)))
        if meanwhile is None and LINUX:  # elsewhere Ray would take the exec for this process's end
            pids = [str(process.pid) for _, process in node.live_processes()]
            os.execv(sys.executable, [sys.executable, "-P", "-m", watcher.__name__, settings.folder, *pids])
        threading.Thread(target=end_with_node, args=(node, settings.folder), daemon=True).start()
        (meanwhile or threading.Event().wait)()
    except Exception:
        traceback.print_exc()
    finally:
        end(settings.folder)


def end_with_node(node: Any, folder: str) -> None:
    while node.remaining_processes_alive():
        time.sleep(1.0)
    print("one of Ray's processes died", file=sys.stderr, flush=True)
    end(folder)


def end_with_input(folder: str) -> None:
    while streams.read_input():
        pass
    end(folder)


if __name__ == "__main__":
    main()
