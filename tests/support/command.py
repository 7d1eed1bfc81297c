"""Runs `lowl` as a user would."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path


def launcher(ranks):
    """LOWL_TEST_MPIRUN chooses another MPI than the environment's own."""
    if ranks == 1:
        return []
    default = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    return [*shlex.split(os.environ.get("LOWL_TEST_MPIRUN", default)), "-n", str(ranks)]


def command_line(*words, ranks=1, settings=None):
    overrides = [f"--set={key}={_toml(value)}" for key, value in (settings or {}).items()]
    return [*launcher(ranks), sys.executable, "-m", "lowl_hpc", *map(str, words), *overrides]


def lowl(*words, ranks=1, settings=None, status=0, env=None, cwd=None):
    """The finished process, which must end with `status`; `.text` is all that it printed."""
    result = subprocess.run(
        command_line(*words, ranks=ranks, settings=settings),
        capture_output=True,
        text=True,
        timeout=600,
        stdin=subprocess.DEVNULL,
        env=os.environ | (env or {}),
        cwd=cwd,
    )
    result.text = result.stdout + result.stderr
    assert result.returncode == status, result.text
    return result


def refusal(*words, **options):
    """The one message with which `lowl` refuses bad input."""
    result = lowl(*words, status=2, **options)
    messages = [line for line in result.stderr.splitlines() if line.startswith("error: ")]
    assert len(messages) == 1 and "Traceback" not in result.text, result.text
    return messages[0]


def write_run(path, **sections):
    """A run file with these sections, such as `write_run(path, data={"fields": "T"})`."""
    path.write_text("".join(f"{name} = {_toml(value)}\n" for name, value in sections.items()))
    return path


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value)
