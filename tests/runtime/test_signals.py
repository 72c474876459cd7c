import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import wait_for

SCRIPT = """
import signal, sys, fedpd
if __name__ == "__main__":
    if sys.argv[2] == "handled":
        signal.signal(signal.SIGTERM, lambda *_: print("handled"))
    fedpd.run(algorithm="extra", tol=0, rounds=10**9, out="run", workers=int(sys.argv[1]))
    print("went on")
"""


@pytest.mark.parametrize(
    ("workers", "how", "code", "printed"),
    [(1, "default", -signal.SIGTERM, ""), (2, "default", -signal.SIGTERM, ""), (1, "handled", 0, "handled\nwent on\n")],
)
def test_sigterm_in_a_script_saves_and_then_takes_its_course(workers, how, code, printed):
    Path("script.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, "script.py", str(workers), how], stdout=subprocess.PIPE, text=True
    ) as script:
        try:
            wait_for(Path("run/metrics.csv").exists)
            script.terminate()
            assert (script.communicate(timeout=60)[0], script.returncode) == (printed, code)
        finally:
            script.kill()
    assert json.loads(Path("run/result.json").read_text())["status"] == "interrupted"
