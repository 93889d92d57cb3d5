"""Runs a command while XRootD, an HTTP server and Slurm listen on 127.0.0.1, and then stops them.

The command finds them in the variables SERVED_DIRECTORY, HTTP_URL, XROOTD_URL, XROOTD_PID and
SLURM_CONF.
"""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from faulty_http import FaultyServer

SLURM_CONFIGURATION = """
ClusterName=jetcal
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8192
PartitionName=tests Nodes=ALL Default=YES State=UP
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def start(stack, log, *command, **options):
    process = subprocess.Popen(command, stdout=log, stderr=log, **options)
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


def wait_until(is_ready, what, log):
    for _ in range(60):
        if is_ready():
            return
        time.sleep(0.5)
    sys.exit(f"{what} did not start:\n{Path(log.name).read_text()[-3000:]}")


def start_http(stack, served):
    server = stack.enter_context(FaultyServer(served))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return {"HTTP_URL": f"http://127.0.0.1:{server.server_port}"}


def start_xrootd(stack, log, home, served):
    """It would listen on every address, so it is handed its socket in the way of systemd."""
    home.mkdir()
    shutil.chown(home, "xrootd")
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    port, descriptor = listener.getsockname()[1], listener.fileno()
    lines = [f"xrd.port {port}", "all.export / r/o", f"oss.localroot {served}"]
    (home / "config").write_text(
        "\n".join([*lines, f"all.adminpath {home}", f"all.pidpath {home}", ""])
    )
    shell = f'LISTEN_PID=$$ LISTEN_FDS=1 exec xrootd -R xrootd -I v4 -c "$0" 3<&{descriptor}'
    server = start(stack, log, "bash", "-c", shell, home / "config", pass_fds=[descriptor])
    wait_until(lambda: "initialization completed" in Path(log.name).read_text(), "XRootD", log)
    return {"XROOTD_URL": f"root://127.0.0.1:{port}/", "XROOTD_PID": str(server.pid)}


def start_slurm(stack, log, home):
    (home / "spool").mkdir(parents=True)
    key, settings = home / "munge.key", {"SLURM_CONF": str(home / "slurm.conf")}
    ports = [free_port(), free_port()]
    (home / "slurm.conf").write_text(SLURM_CONFIGURATION.format(home=home, ports=ports))
    try:
        socket.getaddrinfo("127.0.0.1", None, socket.AF_INET, flags=socket.AI_ADDRCONFIG)
    except OSError:  # With 127.0.0.1 as the only address, Slurm cannot resolve even that.
        address = ["127.0.0.2/8", "dev", "lo"]
        subprocess.run(["ip", "addr", "add", *address], check=True)
        stack.callback(subprocess.run, ["ip", "addr", "del", *address])
    subprocess.run(["mungekey", "--create", "--keyfile", key], check=True)
    files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
    start(stack, log, "munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files)
    wait_until((home / "munge.socket").exists, "munge", log)
    environment = os.environ | settings
    start(stack, log, "slurmctld", "-D", env=environment)
    start(stack, log, "slurmd", "-D", "-N", "localhost", env=environment)
    state = ["timeout", "3", "sinfo", "--noheader", "--format=%t"]
    wait_until(
        lambda: subprocess.run(state, env=environment, capture_output=True).stdout == b"idle\n",
        "Slurm",
        log,
    )
    return settings


def main():
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="jetcal-services-")))
        home.chmod(0o755)
        (served := home / "served").mkdir()
        log = stack.enter_context((home / "log").open("w"))
        found = {"SERVED_DIRECTORY": str(served)} | start_http(stack, served)
        found |= start_xrootd(stack, log, home / "xrootd", served)
        found |= start_slurm(stack, log, home / "slurm")
        return subprocess.run(sys.argv[1:], env=os.environ | found).returncode


if __name__ == "__main__":
    sys.exit(main())
