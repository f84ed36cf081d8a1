"""Run under Wine as CC: passes the call to the Linux build of Zig's Clang, aimed at Windows.

The Windows build does not start under Wine 8, and Wine cannot wait for a Linux program.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path


def on_host(text):
    text = re.sub(r"(?i)c:\\", lambda _: f"{os.environ['HOST_PREFIX']}/drive_c/", text)
    return re.sub(r"(?i)z:\\", "/", text).replace("\\", "/")


with tempfile.TemporaryDirectory() as folder:
    compiler = [os.environ["HOST_ZIG"], "cc", "-target", "x86_64-windows-gnu"]
    command = shlex.join([*compiler, *map(on_host, sys.argv[1:])])
    there, here = on_host(folder), on_host(os.getcwd())
    Path(folder, "run").write_text(
        f"cd '{here}'; ZIG_GLOBAL_CACHE_DIR='{os.environ['HOST_PREFIX']}/zig' {command} "
        f">'{there}/log' 2>&1; echo $? >'{there}/new'; mv '{there}/new' '{there}/status'"
    )
    with suppress(OSError):  # it starts, but gives no handle
        subprocess.Popen(["/bin/sh", f"{there}/run"])
    while not Path(folder, "status").exists():
        time.sleep(0.1)
    sys.stderr.write(Path(folder, "log").read_text("ascii", "replace"))
    sys.exit(int(Path(folder, "status").read_text()))
