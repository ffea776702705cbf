"""The `fastem` command. Commands import the library only when they run, so that help is instant."""

import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence

import click

from fastem import __version__
from fastem.cli import accounting, captures, data, detect, export, simulate, studies

INTERRUPTED, TERMINATED = 130, 143


class Terminated(BaseException):
    """SIGTERM has come. Like Ctrl-C it unwinds, so that partial files are removed."""


def _terminate(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not interrupt the cleaning
    raise Terminated


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110})
@click.version_option(__version__, prog_name="fastem")
def cli() -> None:
    """Estimate wireless channels, and detect data, behind low-resolution ADCs.

    \b
    Examples:
      fastem demo
      fastem fit channels.mat -o prior.npz
      fastem evaluate prior.npz test.mat --plot nmse.png
      fastem calibrate prior.npz capture.npy -o receiver.json
      fastem estimate prior.npz capture.npy --receiver receiver.json -o estimates.mat
      fastem detect prior.npz slots.npy --receiver receiver.json --qam 16 -o llr.mat

    The exit status is 0 on success, 1 for bad data or a failed check, and 2 for bad usage.
    """


for _command in (
    simulate.simulate,
    data.fit,
    captures.calibrate,
    captures.estimate,
    detect.detect,
    export.export,
    data.info,
    studies.demo,
    studies.evaluate,
    studies.reproduce,
    accounting.cost,
):
    cli.add_command(_command)


def _in_flags(message: str) -> str:
    """The library names an argument as `name= (--flag)`, or as `name='value'`. Here only the flag is of use."""
    message = re.sub(r"\b\w+=[^\s(]* \((--[^)]*)\)", r"\1", message)
    message = re.sub(r"\b(method|selection|structure)='(\w+)'", r"--\1 \2", message)
    return re.sub(r"\b\w+\(\) \(('fastem [^)]*)\)", r"\1,", message)


def _complain(kind: str, message: object) -> None:
    if isinstance(message, OSError) and message.strerror:
        message = f"{message.filename or 'a file'}: {message.strerror[0].lower()}{message.strerror[1:]}"
    click.echo(f"fastem: {kind}: {_in_flags(' '.join(str(message).split()))}", err=True)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Errors and warnings take one line each."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            return int(cli.main(arguments, "fastem", standalone_mode=False) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return error.exit_code
        except click.ClickException as error:
            _complain("error", error.format_message())
            return error.exit_code
        except click.Abort:
            _complain("error", "interrupted")
            return INTERRUPTED
        except Terminated:
            _complain("error", "terminated")
            return TERMINATED
        except OverflowError as error:
            _complain("error", f"a number is out of range: {error}")
            return 1
        except (ValueError, TypeError, OSError, MemoryError, ImportError, FloatingPointError, RuntimeError) as error:
            _complain("error", error)
            return 1


def main() -> None:
    """The console script."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # the output has µ and ±, which not every terminal can show
    os.environ["MPLBACKEND"] = "agg"  # plots go to files, and a notebook's backend may not be installed here
    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)
    sys.exit(run())
