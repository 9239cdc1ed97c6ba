import os
import pty
import subprocess
import sys
from contextlib import suppress

from raykern import MultiscaleClassifier
from tests.support import fixed, wave

FIT = """
import numpy as np, raykern
X = np.random.default_rng(0).random((200, 2))
raykern.MultiscaleRegressor("gaussian", 0.1, None, n_clusters=2, verbose=True).fit(X, X[:, 0]);
"""


def test_a_log_gets_a_line_for_each_stage_and_only_if_asked(capsys):
    X, y = wave(200)
    fixed(MultiscaleClassifier, n_clusters=2).fit(X, y > 0)
    assert "Tuning" not in capsys.readouterr().err
    fixed(MultiscaleClassifier, n_clusters=2, verbose=True).fit(X, y > 0)
    out, err = capsys.readouterr()
    assert (out, "Tuning...\n" in err, "Factoring: 0 of 2\n" in err) == ("", True, True)


def test_a_terminal_gets_a_bar():
    ours, theirs = pty.openpty()
    env, shown = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}, b""
    with subprocess.Popen([sys.executable, "-c", FIT], stderr=theirs, env=env) as process:
        os.close(theirs)
        with suppress(OSError):  # how Linux ends a terminal's output
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    assert (process.returncode, b"Tuning" in shown, "━".encode() in shown) == (0, True, True)


NOTEBOOK = """
import sys
from ipykernel.inprocess.manager import InProcessKernelManager

(manager := InProcessKernelManager()).start_kernel()
(client := manager.client()).start_channels()
client.execute(sys.argv[1])
for message in client.iopub_channel.get_msgs():
    if message["msg_type"] == "update_display_data":
        print(message["content"]["data"]["text/html"], file=sys.__stdout__)
"""


def test_a_notebook_gets_a_bar_that_is_cleared_at_the_end(tmp_path):
    """In a process of its own, since a kernel takes over the streams and the display."""
    call, env = [sys.executable, "-c", NOTEBOOK, FIT], os.environ | {"IPYTHONDIR": str(tmp_path)}
    bars = subprocess.check_output(call, env=env, text=True).splitlines()
    assert '<progress value="0" max="2"></progress> Factoring: 0 of 2' in bars
    assert bars[-1] == ""
