"""The `pyomo-wdn` command: parse, call a recipe, solve, print."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pyomo_wdn.cli.arguments import parser
from pyomo_wdn.errors import BackendError, InputError, InputWarning, ModelError
from pyomo_wdn.terminal import bars_on, printable

BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 with a solution, 2 for bad input and 3 with none."""
    arguments = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack a letter of some ID
        sys.stdout.reconfigure(errors="backslashreplace")
    # Pyomo logs an error before it raises it again, and we print it once.
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), bars_on(None if arguments.quiet else sys.stderr):
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = _show_warning
            status = int(arguments.run(arguments))
            sys.stdout.flush()
            return status
    except (InputError, ModelError, BackendError) as error:
        print(printable(f"pyomo-wdn: error: {error}"), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        logger.setLevel(level)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(printable(f"pyomo-wdn: warning: {message}"), file=sys.stderr)
