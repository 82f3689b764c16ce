"""The command line, in this process or as a real one."""

import os
import subprocess
import sys
from unittest import mock

import typer.main
from typer.testing import CliRunner

from gpudecode.cli.app import app

SIGKILL = 9  # Windows has no such signal, and sending any number ends a process there

# The runner builds all commands from their signatures at every call, which takes longer than most of them do.
_COMMANDS = typer.main.get_command(app)


def invoke(*arguments, env=None):
    """Runs a command here. An unexpected exception is raised as it is."""
    with mock.patch("typer.testing._get_command", return_value=_COMMANDS):
        return CliRunner().invoke(app, list(map(str, arguments)), env=env, catch_exceptions=False)


def cli(*arguments, status=0, env=None):
    """Runs a command here, and checks its exit status."""
    result = invoke(*arguments, env=env)
    assert result.exit_code == status, result.stdout + result.stderr
    return result


def spawn(*arguments, env=None, **options):
    """Starts a command as a process of its own, with its output piped as text."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    command = [sys.executable, "-m", "gpudecode", *map(str, arguments)]
    return subprocess.Popen(command, env=os.environ | (env or {}), **options)
