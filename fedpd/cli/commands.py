"""The commands other than a job or a sweep. Each one's docstring is its `--help`."""

import os
import sys
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from fedpd.cli import jobs, overrides, sweeps
from fedpd.cli.listing import listing
from fedpd.errors import FedpdError, printable, unknown
from fedpd.options import checked_options, options_of
from fedpd.pooled.table import lines_of
from fedpd.registry import NESTED
from fedpd.runtime.discovery import load_plugins
from fedpd.storage import write_csv
from fedpd.store.prediction import predictions
from fedpd.store.sweep_folder import SweepFolder


def _plain(words: list[str], least: int, form: str) -> list[str]:
    """The words that are no overrides, checked against `form`. One with `=` counts if it is the path of something."""
    plain = [word for word in words if "=" not in word or os.path.exists(word)]  # noqa: PTH110 (it takes any length)
    if len(plain) < least or (len(plain) > len(form.split()) - 1 and "..." not in form):
        raise FedpdError(f"the form is: fedpd {form}. See `fedpd {form.split()[0]} --help`.")
    return plain


def _operands(
    words: list[str], least: int, form: str, allowed: tuple[str, ...] | None
) -> tuple[list[str], overrides.Overrides]:
    """A command's plain words, and its overrides."""
    plain = _plain(words, least, form)
    given = overrides.as_values(overrides.split([word for word in words if word not in plain]))
    for key in given:
        if allowed is not None and key.partition(".")[0] not in allowed:
            raise unknown(f"key for `fedpd {form.split()[0]}`:", key, allowed)
    load_plugins(given.get("plugins", ()))
    return plain, given


def _list(words: list[str], folders: list[str]) -> int:
    """fedpd list [GROUP | ALGORITHM] [plugins=FILE] [--config-dir DIR]

    Show what there is to choose from.

      GROUP          algorithm, problem, data, partition, topology, compression, attack, logger, loss, term or
                     experiment: its choices, with their options and defaults
      ALGORITHM      its equations, source and options
      plugins=       files or modules whose choices to show too
      --config-dir   a folder whose YAML files to show too

    example: fedpd list hippo
    """
    kinds, _ = _operands(words, 0, "list [GROUP]", ("plugins",))
    print(printable(listing(kinds[0] if kinds else None, folders)))
    return 0


def _resume(words: list[str], folders: list[str]) -> int:
    """fedpd resume RUN [key=value ...]

    Go on with a run from its last checkpoint, or with the jobs that a sweep has left.

      RUN            the folder of a run or of a sweep
      rounds=        a new limit; in a sweep, also for the jobs that reached the old one
      workers= device= timeout= checkpoint_every= logger= plugins=      may change too
      tol= data.path= data.test_path= topology.path=                    for a run; paths, if files have moved
      hydra/launcher= hydra.launcher.KEY= hydra.sweeper.n_trials=       for a sweep

    example: fedpd resume runs/short rounds=1000
    """
    (name,) = _plain(words, 1, "resume RUN")
    if SweepFolder(folder := Path(name).expanduser()).file.is_file():
        return sweeps.resume(folder, [word for word in words if word != name])
    return jobs.resume(folder, _operands(words, 1, "resume RUN", None)[1])


def _check(words: list[str], folders: list[str]) -> int:
    """fedpd check NAME [plugins=FILE] [KIND.OPTION=VALUE ...]

    Run the conformance suite on an algorithm, loss, compressor or term. The exit code is 1 if it fails a check.

      NAME           its name; or, to say which kind it is, algorithm=NAME, loss=NAME, compression=NAME or term=NAME
      plugins=       the files or modules that register it
      KIND.OPTION=   the options to check it with, such as algorithm.step_size=0.5 or loss.tau=0.9

    example: fedpd check diffusion plugins=diffusion.py
    """
    from fedpd.conformance.checks import CHECKED, check, kind_of

    words = [word.removeprefix("problem.") if word.startswith(tuple(NESTED.values())) else word for word in words]
    names, given = _operands(words, 0, "check NAME", ("plugins", *CHECKED))
    named = [(kind_of(name), name) for name in names] + [(kind, given.pop(kind)) for kind in CHECKED if kind in given]
    if len(named) != 1:
        raise FedpdError("the form is: fedpd check NAME. See `fedpd check --help`.")
    ((kind, name),) = named
    typed = overrides.split([word for word in words if word not in names])
    given = overrides.as_values(typed, overrides.plugin_hints(typed, {kind: [name]}))
    options = {key: value for key, value in given.items() if key not in ("plugins", kind)}
    if stray := [key for key in options if not key.startswith(f"{kind}.")]:
        raise FedpdError(f"{stray[0]} is no option of the {kind} {name}. Its options begin with `{kind}.`.")
    choice = {"name": name} | {key.removeprefix(f"{kind}."): value for key, value in options.items()}
    faults: list[str] = []
    for finding in check(CHECKED[kind].build(choice)):
        print(replace(finding, fault="as above") if finding.fault in faults else finding, flush=True)
        if finding.fault:
            faults.append(finding.fault)
    print(f"{name} fails {len(faults)} of the checks." if faults else f"{name} conforms.")
    return 1 if faults else 0


def _report(words: list[str], folders: list[str]) -> int:
    """fedpd report DIR ... [key=value ...]

    Compare the runs in and below some folders. Writes report.html, and figures and tables in report/.

      out=             where to write; by default the first DIR
      y=               the measures to draw, such as gap,test_accuracy; by default all
      x=               the costs to draw them against: rounds, exchanges, bytes, computation, seconds, cost
      xscale= yscale=  linear or log
      names.OLD=NEW    a display name, for a method, a key, a value or an axis
      best=            draw only each method's best setting, by a measure such as exchanges or gap
      width= height=   of one panel, in inches; by default 3.4 and 2.6

    example: fedpd report runs/sweep y=gap x=exchanges xscale=linear 'names.optra=OPTRA (ours)'
    """
    from fedpd.reports.page import write_report
    from fedpd.reports.style import Style

    places = _plain(words, 1, "report DIR ...")
    given = {key: text or "" for key, text in overrides.split([word for word in words if word not in places]).items()}
    names = dict(
        word.removeprefix("names.").split("=", 1) for word in words if word.startswith("names.") and "=" in word
    )
    lists = {key: overrides.entries(given[key]) for key in ("x", "y") if key in given}
    rest = {key: text for key, text in given.items() if key not in lists and not key.startswith("names.")}
    options: dict[str, Any] = overrides.as_values(dict(rest)) | lists
    if names:
        options["names"] = names
    out = options.pop("out", None)
    style = Style(**checked_options(options_of(Style), options, "", "key for `fedpd report`:"))
    page, notes = write_report([Path(place).expanduser() for place in places], out, style)
    print(printable("\n".join([*notes, f"Wrote {page}"])))
    return 0


def _predict(words: list[str], folders: list[str]) -> int:
    """fedpd predict RUN FILE... [data.OPTION=VALUE ...]

    Apply a run's model to the rows of a file, or to a folder of images, and print the predictions as CSV.
    Several files, as a list, a glob or a folder, are one for each party. Their rows are joined by id.

      data.id=       a column to copy beside the predictions; in several files, the one to join them by
      data.site=     whose rows they are, for a model with data.site_effects
      data.header= data.body= data.separator= data.decimal= data.encoding= data.sheet=
      data.missing= data.not_missing= data.index_base=      how to read the file, if not as in training

    example: fedpd predict runs/rent new_flats.csv > rents.csv
    """
    (folder, *files), given = _operands(words, 2, "predict RUN FILE...", ("data",))
    rows: str | list[str] = files if len(files) > 1 else files[0]
    if len(files) == 1 and files[0].startswith("[") and files[0].endswith("]") and not Path(files[0]).exists():
        rows = [name.strip() for name in files[0][1:-1].split(",")]
    pieces = predictions(folder, rows, **{key.removeprefix("data."): value for key, value in given.items()})
    for place, answers in enumerate(pieces):
        for note in answers.attrs["notes"]:
            print(f"note: {printable(note)}", file=sys.stderr)
        lines = lines_of({name: column.tolist() for name, column in answers.items()})
        write_csv(sys.stdout, islice(lines, 1 if place else 0, None))
    return 0


COMMANDS = {"list": _list, "resume": _resume, "report": _report, "predict": _predict, "check": _check}
