"""One Python process for the blocks of all pages, which spares each page the imports.

Run as a program, this file is that process. Each folder has its own namespace.
"""

import json
import os
import subprocess
import sys
import tempfile
import traceback
from collections import defaultdict
from contextlib import contextmanager


@contextmanager
def interpreter(environment):
    """Gives `execute(code, folder)`, which returns what the code printed."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["timeout", "900", "python", "-P", __file__], env=environment, **pipes) as process:

        def execute(code, folder):
            print(json.dumps([code, str(folder)]), file=process.stdin, flush=True)
            printed, failure = json.loads(process.stdout.readline() or '["", "Python has ended"]')
            assert not failure, f"{code}\n{printed}\n{failure}"
            return printed

        yield execute


def _serve():
    answers = os.fdopen(os.dup(1), "w")
    namespaces = defaultdict(lambda: {"__name__": "__main__"})
    for line in sys.stdin:
        code, folder = json.loads(line)
        os.chdir(folder)
        with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
            os.dup2(output.fileno(), 1)
            failure = ""
            try:
                exec(code, namespaces[folder])
            except BaseException:
                failure = traceback.format_exc()
            sys.stdout.flush()
            output.seek(0)
            print(json.dumps([output.read(), failure]), file=answers, flush=True)


if __name__ == "__main__":
    _serve()
