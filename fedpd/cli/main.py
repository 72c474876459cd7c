"""The `fedpd` command."""

import argparse
import atexit
import gc
import inspect
import os
import sys
import textwrap
from contextlib import suppress
from importlib.metadata import version
from typing import NoReturn

from fedpd.cli import federation, jobs, showing
from fedpd.cli.app import App, Command
from fedpd.cli.commands import COMMANDS
from fedpd.cli.sweeps import Sweep
from fedpd.errors import FedpdError, printable, unknown
from fedpd.runtime.discovery import CHOSEN
from fedpd.runtime.job import KEYS

USAGE = """\
fedpd [key=value ...]              run a job
       fedpd -m key=a,b ...               run one for each combination of values
       fedpd list [GROUP | ALGORITHM]     show what there is, and its options
       fedpd resume RUN [rounds=N]        go on with a run or a sweep
       fedpd report DIR ...               compare runs, and draw figures
       fedpd predict RUN FILE...          apply a run's model
       fedpd check NAME                   test an algorithm, loss, compressor or term
       fedpd keys NAME out=DIR            make a site's key, for a run between organisations
       fedpd host ADDRESS:PORT ...        take part in such a run, as the site that listens
       fedpd join ADDRESS:PORT ...        take part in it, by dialling the host
       fedpd COMMAND --help               show that command's keys"""

JOB_KEYS = textwrap.fill(" ".join(f"{key}=" for key in KEYS), 100, initial_indent="  ", subsequent_indent="  ")
EPILOG = f"""\
keys:
  {" ".join(f"{group}=" for group in CHOSEN)} experiment=
      choices from `fedpd list`
{JOB_KEYS}
  presets.GROUP.CHOICE.OPTION= measure= hydra/launcher= hydra/sweeper=   for sweeps

examples:
  fedpd algorithm=optra problem=logistic problem.l2=1e-4 data=w8a clients=125 topology=small_world
  fedpd data=file data.path=mine.csv data.target=price problem=least_squares out=runs/mine
  fedpd -m algorithm=optra,extra,hippo seed=0,1,2 hydra/launcher=joblib out=runs/sweep
  fedpd --config-dir conf experiment=mine 'out=runs/seed_${{seed}}'"""

AS_A_SITE = {"keys": federation.keys, "host": federation.host, "join": federation.join}
NAMED = {**COMMANDS, **AS_A_SITE}
PARTS = ("job", "hydra", "all")
TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise FedpdError(f"{message}. See `fedpd --help`.")


def _parser() -> _Parser:
    parser = _Parser(
        "fedpd", USAGE, epilog=EPILOG, formatter_class=argparse.RawDescriptionHelpFormatter, add_help=False
    )
    add = parser.add_argument
    add("words", nargs="*", help=argparse.SUPPRESS)
    add("-h", "--help", action="store_true", help="show this, or a command's own help")
    add("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    add("--config", metavar="FILE", help="start from a YAML file, such as a run's config.yaml")
    add("-cd", "--config-dir", metavar="DIR", help="a folder with your own experiment/, topology/, ... files")
    add("-cn", "--config-name", metavar="NAME", help="the primary config, in place of `config`")
    add("-cp", "--config-path", metavar="DIR", help="the folder of the primary config")
    add("-c", "--cfg", choices=PARTS, help="print the configuration and stop; by default the job's")
    add("--resolve", action="store_true", help="with --cfg, fill in each ${...}")
    add("-p", "--package", metavar="KEY", help="with --cfg, print only this part")
    add("-i", "--info", choices=TOPICS, metavar="TOPIC", help=f"print how Hydra composes it: {', '.join(TOPICS)}")
    add("-sc", "--shell-completion", action="store_true", help='as in: eval "$(fedpd -sc install=bash)"')
    add("--hydra-help", action="store_true", help="show Hydra's help")
    add("--version", action="version", version=f"fedpd {version('fedpd')}")
    add("-r", "--run", dest="multirun", action="store_false", help=argparse.SUPPRESS)
    return parser


def _parse(arguments: list[str]) -> argparse.Namespace:
    """Parse the command line. The value of --cfg and --info may be left out, and then the next word is not it."""
    optional = dict.fromkeys(("--cfg", "-c"), PARTS) | dict.fromkeys(("--info", "-i"), TOPICS)
    filled = []
    for word, following in zip(arguments, [*arguments[1:], None], strict=False):
        filled.append(word)
        if word in optional and following not in optional[word]:
            filled.append(optional[word][0])
    given = _parser().parse_intermixed_args(filled)
    given.words = [word for word in given.words if not (given.cfg and word == "job")]
    return given


def _command(given: argparse.Namespace, words: list[str]) -> Command:
    return Command(words, given.multirun, given.config, given.config_name, given.config_path, given.config_dir)


def _complete(words: list[str]) -> None:
    """Print the shell's completions, with the folders and plugins of the line that is being typed.

    A line that cannot work has no completions.
    """
    if not any(word.startswith("query=") for word in words):
        showing.complete(App(Command()), words, "")
        return
    line = os.environ.get("COMP_LINE", "fedpd ")
    typed = line.split()[1:]
    last = typed.pop() if typed and not line.endswith(" ") else ""
    if not typed:
        print(*(name for name in NAMED if name.startswith(last)), end=" ")
    with suppress(FedpdError):
        given = _parse(typed)
        if not last.startswith("-") and all("=" in word or word.startswith("~") for word in given.words):
            app = App(_command(given, given.words))
            simple = [each for each in showing.first_job(app) if " " not in each]
            showing.complete(app, words, " ".join(["fedpd", *simple, last]))


def _dispatch(arguments: list[str]) -> int:
    given = _parse(arguments)
    name = given.words[0] if given.words and "=" not in given.words[0] and given.words[0][:1] != "~" else None
    if given.help:
        print(f"usage: {inspect.getdoc(NAMED[name])}" if name in NAMED else _parser().format_help().rstrip())
        raise SystemExit(0)
    if name is not None:
        if name in AS_A_SITE:
            if given.cfg or given.info:
                raise FedpdError(f"`fedpd {name}` runs at once. To see a job, give --cfg its keys alone.")
            return AS_A_SITE[name](_command(given, given.words[1:]))
        if name not in COMMANDS:
            raise unknown("command", name, NAMED)
        return COMMANDS[name](given.words[1:], [*filter(None, [given.config_dir, given.config_path])])
    if (given.resolve or given.package) and not given.cfg:
        raise FedpdError("--resolve and --package go with --cfg.")
    if given.shell_completion:
        _complete(given.words)
        return 0
    app = App(_command(given, given.words))
    if given.cfg:
        showing.show_config(app, given.cfg, given.package, given.resolve)
    elif given.info:
        showing.show_info(app, given.info)
    elif given.hydra_help:
        showing.show_hydra_help(app)
    else:
        return Sweep(app).run() if app.sweeps else jobs.start(app)
    return 0


def main(arguments: list[str] | None = None) -> int:
    """Run a command line, and return its exit code.

    That is 0 if the run converged or reached its round limit, 1 if it diverged, 2 if refused, and 130 if stopped.
    """
    atexit.register(gc.freeze)  # or the interpreter spends a second on collecting what the libraries imported
    if arguments is None:  # the process is ours
        gc.freeze()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8" if sys.platform == "win32" else None, errors="backslashreplace")
    try:
        return _dispatch(sys.argv[1:] if arguments is None else arguments)
    except FedpdError as error:
        print(f"error: {printable(error)}", file=sys.stderr)
        return 2
    except MemoryError:
        print("error: out of memory. Use fewer clients or rows, or dtype=float32.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `fedpd list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
