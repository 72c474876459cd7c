"""Which file is which client's. Ranks on different machines each see only some of the files."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from fedpd.data.catalog import Request
from fedpd.data.dataset import WARNING
from fedpd.data.paths import (
    CLIENT,
    by_client,
    is_glob,
    matching,
    names_several,
    natural,
    places_by_name,
    short_paths,
    site_names,
)
from fedpd.data.reading import Paths
from fedpd.data.spellings import few
from fedpd.errors import FedpdError
from fedpd.transport.base import Transport

Files = dict[str, str]
"""Paths, in order, by a key that is the same on every machine."""


@dataclass(frozen=True)
class Sites:
    names: tuple[str, ...]
    """The files of all clients; between organisations, the sites' names."""
    first: int
    """The first hosted client."""
    hosted: list[str]
    tests: list[str | None]
    """The test file of each hosted client, or None. A test file for all comes with client 0."""
    tests_apart: bool
    notes: list[str]

    def agreed(self, transport: Transport) -> "Sites":
        """The sites, with `tests_apart` agreed between organisations.

        A site asks whether any other has test rows only once it has checked its own files.
        """
        if not transport.federated:
            return self
        (testing,) = transport.add(any(self.tests))
        if any(self.tests):
            transport.guard.check_contributors(int(testing), "a test file, so the sums for the scores")
        return replace(self, tests_apart=bool(testing))


def find_sites(path: Paths, test_path: Paths | None, request: Request) -> Sites:
    if request.transport.federated:
        return _own_site(path, test_path, request)
    notes: list[str] = []
    apart = request.transport.any(bool(test_path) and names_several(test_path))  # the ranks' paths may differ
    if not test_path:
        own_tests = {}
    elif apart:
        own_tests = files_of(test_path, set(), [])
    else:
        own_tests = {"": str(test_path)}
    own = files_of(path, {Path(name).expanduser().resolve() for name in own_tests.values()}, notes)
    files = _everyones(own, path, request, notes)
    clients = request.clients or len(files)
    if not files or len(files) < clients:
        found = f"only {len(files)} files for clients={clients}" if files else "no file"
        gap = next(str(path).replace(CLIENT, str(k)) for k in count() if str(k) not in files)
        lacking = f" There is no file {gap}." if _is_numbered(path) else ""
        raise FedpdError(f"data.path={path} matches {found}.{lacking} Check the path.")
    if clients < request.ranks:
        raise FedpdError(f"there are more workers ({request.ranks}) than files ({clients}). Use fewer.")
    keys, names = list(files)[:clients], list(files.values())
    if unused := names[clients:]:
        notes.append(f"{few(unused)} {'are' if len(unused) > 1 else 'is'} not used, since clients={clients}")
    first, stop = (clients * rank // request.ranks for rank in (request.rank, request.rank + 1))
    if absent := [files[key] for key in keys[first:stop] if key not in own]:
        raise FedpdError(f"rank {request.rank} hosts clients {first} to {stop - 1}, but has no file {absent[0]}.")

    tests = [own_tests.get("") if client == 0 else None for client in range(first, stop)]
    if apart:
        all_tests = _everyones(own_tests, test_path or (), request, notes)
        paired = _paired(files, all_tests, path, test_path or (), notes)
        tests = [own_tests.get(paired[key][0], paired[key][1]) if key in paired else None for key in keys[first:stop]]
    notes = list(dict.fromkeys(request.transport.report("notes", notes)))
    return Sites(tuple(names[:clients]), first, [own[key] for key in keys[first:stop]], tests, apart, notes)


def _own_site(path: Paths, test_path: Paths | None, request: Request) -> Sites:
    """The files of an organisation, which is one client: one file and perhaps a test file. Their names stay with it."""
    names = request.transport.sites
    if request.clients not in (None, len(names)):
        raise FedpdError(f"the roster has {len(names)} sites, and each is one client. Leave clients unset.")

    def only(key: str, given: Paths) -> str:
        found = list(files_of(given, set(), []).values()) if names_several(given) else [str(given)]
        if len(found) != 1:
            raise FedpdError(f"data.{key} must name this site's own file, and it matches {len(found)}.")
        return found[0]

    file = only("path", path)
    test_file = only("test_path", test_path) if test_path else None
    return Sites(names, request.rank, [file], [test_file], tests_apart=True, notes=[])


def _is_numbered(path: Paths) -> bool:
    return isinstance(path, str) and CLIENT in path


def files_of(path: Paths, tests: set[Path], notes: list[str]) -> Files:
    """The files of a path that are on this machine. A pattern does not match the `tests`."""
    if isinstance(path, str) and CLIENT in path:
        found = by_client(path)
        found = {k: name for k, name in found.items() if k.isdecimal() or Path(name).resolve() not in tests}
        numbered = {key: name for key, name in found.items() if key.isdecimal()} or found
        if others := [name for key, name in found.items() if key not in numbered]:
            notes.append(f"left out {few(others)}, since the other files have a number for {CLIENT}")
        return numbered
    names = []
    for entry in [path] if isinstance(path, str) else path:
        folder = isinstance(path, str) and Path(entry).expanduser().is_dir()
        if folder or is_glob(entry):
            matches = matching(str(Path(entry) / "[!._]*") if folder else entry)
            kept = [name for name in matches if Path(name).resolve() not in tests] or matches
            if len(kept) < len(matches):
                notes.append(f"only tested on, and not trained on: {few(sorted(set(matches) - set(kept)))}")
            names += kept
            if not matches and not isinstance(path, str):
                raise FedpdError(f"{entry} matches no file. Check the path.")
        else:
            names.append(str(Path(entry).expanduser()))
    if names and (twice := Counter(Path(name).resolve() for name in names).most_common(1)[0])[1] > 1:
        raise FedpdError(f"{twice[0]} is named twice, so its rows would count double.")
    return _keyed(names, by_size=isinstance(path, str))


def _keyed(names: Sequence[str], by_size: bool) -> Files:
    """The files by a key that tells them apart across machines.

    A list is the same on every machine. What a glob matches may be another file under the same name, so its size
    counts too.
    """
    keyed, seen = {}, Counter[str]()
    for name in names:
        key = f"{Path(name).name} {by_size and _size(name)}"
        seen[key] += 1
        keyed[f"{key} {seen[key]}"] = name
    return keyed


def _everyones(own: Files, path: Paths, request: Request, notes: list[str]) -> Files:
    """The files of all ranks: in the order of what stands for {client}, or else as the ranks have them."""
    listing = _is_numbered(path), {key: (name, _size(name)) for key, name in own.items()}
    shared = request.transport.tell("files", listing, tuple[bool, dict[str, tuple[str, int]]])
    files: Files = {}
    sizes: dict[str, int] = {}
    for key, (name, size) in (entry for _, part in shared for entry in part.items()):
        files.setdefault(key, name)
        if size and sizes.setdefault(key, size) != size:
            notes.append(f"{WARNING}the ranks have different files for {files[key]}, and only its host's is used")
    return {key: files[key] for key in sorted(files, key=natural)} if all(each for each, _ in shared) else files


def _size(name: str) -> int:
    return Path(name).stat().st_size if Path(name).is_file() else 0


def _paired(files: Files, tests: Files, path: Paths, test_path: Paths, notes: list[str]) -> dict[str, tuple[str, str]]:
    """Each client's test file, with its key: by {client}, or by name. A list without the names goes in order."""
    if _is_numbered(path) and _is_numbered(test_path) and tests:
        if stray := [name for key, name in tests.items() if key not in files]:
            raise FedpdError(f"the test file {stray[0]} belongs to no site.")
        notes += [f"{name} has no test file" for key, name in files.items() if key not in tests]
        return {key: (key, name) for key, name in tests.items()}
    if len(tests) != len(files):
        raise FedpdError(f"data.test_path matches {len(tests)} files, and data.path {len(files)}. Each site needs one.")
    sites, names = site_names([*files.values()]), site_names([*tests.values()])
    entries = list(tests.items())
    places = places_by_name(sites, names)
    if places is None:
        misplaced = any(name in sites and name != site for site, name in zip(sites, names, strict=True))
        if misplaced or isinstance(test_path, str) or any(map(is_glob, test_path)):
            raise FedpdError(
                f"the test files ({few(names)}) cannot be matched to the sites ({few(sites)}) by name. Name them "
                "alike, or list them in the order of the sites, as in data.test_path=[FIRST,SECOND]."
            )
        places = list(range(len(sites)))
    notes.append(f"test files, in the order of the sites: {few(short_paths([entries[k][1] for k in places]))}")
    return {key: entries[place] for key, place in zip(files, places, strict=True)}
