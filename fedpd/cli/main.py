"""The `fedpd` command."""

import argparse
import atexit
import gc
import os
import sys
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from fedpd.cli import jobs, overrides
from fedpd.cli.config import compose_job, read_job
from fedpd.cli.summary import listing, printable
from fedpd.errors import FedpdError, unknown
from fedpd.runtime.discovery import load_plugins
from fedpd.runtime.prediction import predict
from fedpd.storage import write_csv

USAGE = """\
fedpd [key=value ...]              run a job
       fedpd -m key=a,b ...               run one for each combination of values
       fedpd list [GROUP | ALGORITHM]     show what there is, and its options
       fedpd resume RUN [rounds=N]        go on with a run
       fedpd report DIR ...               compare runs on one page
       fedpd predict RUN FILE             apply a run's model
       fedpd check ALGORITHM              run the conformance suite"""

KEYS = """\
keys:
  algorithm= problem= data= partition= topology= logger= experiment=   choices from `fedpd list`
  clients= rounds= tol= reference= participation= seed= out= workers= device= dtype=
  checkpoint_every= timeout= plugins= metrics= exchange_cost= gradient_cost= precondition=

examples:
  fedpd algorithm=optra problem=logistic problem.l2=1e-4 data=w8a clients=125 topology=small_world
  fedpd data=file data.path=mine.csv data.target=price problem=least_squares out=runs/mine
  fedpd -m algorithm=optra,extra,hippo seed=0,1,2 out=runs/sweep"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise FedpdError(f"{message}. See `fedpd --help`.")


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = _Parser("fedpd", USAGE, epilog=KEYS, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", help=argparse.SUPPRESS)
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    parser.add_argument("--config", type=Path, metavar="FILE", help="start from a YAML file, such as a config.yaml")
    parser.add_argument("--cfg", action="store_true", help="print the job's configuration and stop")
    parser.add_argument("--version", action="version", version=f"fedpd {version('fedpd')}")
    return parser.parse_intermixed_args(arguments)


def _operands(
    words: list[str], least: int, form: str, allowed: tuple[str, ...] | None
) -> tuple[list[str], overrides.Overrides]:
    """A command's plain words, and its overrides. A word with `=` is plain if it is the path of something."""
    plain = [word for word in words if "=" not in word or Path(word[:4000]).exists()]
    if len(plain) < least or (len(plain) > len(form.split()) - 1 and "..." not in form):
        raise FedpdError(f"the form is: fedpd {form}")
    (given,) = overrides.expand(overrides.split([word for word in words if word not in plain]), sweep=False)
    for key in given:
        if allowed is not None and not key.startswith(allowed):
            raise unknown(f"key for `fedpd {form.split()[0]}`:", key, allowed)
    load_plugins(given.get("plugins", ()))
    return plain, given


def _list(words: list[str]) -> int:
    kinds, _ = _operands(words, 0, "list [GROUP]", ("plugins",))
    print(listing(*kinds))
    return 0


def _resume(words: list[str]) -> int:
    (folder,), changes = _operands(words, 1, "resume RUN", None)
    return jobs.resume(Path(folder).expanduser(), changes)


def _check(words: list[str]) -> int:
    from fedpd.conformance.checks import check

    (name,), given = _operands(words, 1, "check ALGORITHM", ("plugins", "algorithm."))
    options = {key.removeprefix("algorithm."): value for key, value in given.items() if key != "plugins"}
    failed = 0
    for finding in check({"name": name} | options):
        print(finding, flush=True)
        failed += finding.fault is not None
    print(f"{name} fails {failed} of the checks." if failed else f"{name} conforms.")
    return int(failed > 0)


def _report(words: list[str]) -> int:
    from fedpd.reports.page import write_report

    folders, given = _operands(words, 1, "report DIR ...", ("out",))
    page, notes = write_report([Path(folder).expanduser() for folder in folders], given.get("out"))
    print(printable("\n".join([*notes, f"Wrote {page}"])))
    return 0


def _predict(words: list[str]) -> int:
    (folder, file), given = _operands(words, 2, "predict RUN FILE", ("data.",))
    answers = predict(folder, file, **{key.removeprefix("data."): value for key, value in given.items()})
    for note in answers.attrs["notes"]:
        print(f"note: {printable(note)}", file=sys.stderr)
    write_csv(sys.stdout, [list(answers.columns), *answers.itertuples(index=False)])
    return 0


COMMANDS = {"list": _list, "resume": _resume, "report": _report, "predict": _predict, "check": _check}


def _dispatch(arguments: list[str] | None) -> int:
    given = _parse(arguments)
    words = [word for word in given.words if not (given.cfg and word == "job")]  # Hydra's `--cfg job`
    if words and "=" not in words[0]:
        if words[0] not in COMMANDS:
            raise unknown("command", words[0], COMMANDS)
        return COMMANDS[words[0]](words[1:])
    texts, base = overrides.split(words), read_job(given.config) if given.config else None
    load_plugins(overrides.values("plugins", texts.get("plugins", ""))[0])
    expanded = overrides.expand(texts, given.multirun)
    if given.multirun and not given.cfg:
        return jobs.sweep(expanded, base)
    return (jobs.show if given.cfg else jobs.start)(compose_job(expanded[0], base))


def main(arguments: list[str] | None = None) -> int:
    """Exits with 0 if the run converged or reached its round limit, 1 if it diverged, 2 if refused, 130 if stopped."""
    atexit.register(gc.freeze)  # or the interpreter spends a second on collecting what the libraries imported
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return _dispatch(arguments)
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
