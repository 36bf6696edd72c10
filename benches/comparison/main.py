"""Measures this SDK, beside the official Python client where that has the same call."""

import argparse
import json
import os
import platform
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import tables
from client_plan import ClientPlan
from server_plan import SIZES, Json, ServerPlan
from visit_plan import VisitPlan

# The first five run on a real server, if one is given.
SECTIONS = ("server", "listing", "visits", "backlog", "peak", "crowd", "load", "client")
# How many users, in how many workspaces.
VISITS = ((100, 10), (100, 1))
TRAFFIC = ("visits", "crowd", "worst", "lone", "backfill", "peak")
PROGRAMS = {"listing": "listing"} | dict.fromkeys(TRAFFIC, "traffic")
ROOT = Path(__file__).parents[2]


class Programs:
    """The mock server and the Rust workloads. All that this starts ends with `cleanup`."""

    def __init__(self, cleanup: ExitStack) -> None:
        self.cleanup = cleanup
        self.folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))

        command = ["cargo", "build", "--release", "--message-format=json-render-diagnostics"]
        command += ["--package=sentinel-benches", "--package=sentinel-mock"]
        command += [
            "--bin=sentinel-mock",
            "--bench=workloads",
            "--bench=listing",
            "--bench=traffic",
        ]
        messages = map(json.loads, subprocess.check_output(command, cwd=ROOT).splitlines())
        built = [each for each in messages if each.get("executable")]
        self.paths: dict[str, str] = {each["target"]["name"]: each["executable"] for each in built}

    def serve(self, world: Json, *options: str) -> Any:
        """Starts a mock server, and gives its ready line."""
        command = [self.paths["sentinel-mock"], "serve", self.save(world), *options]
        command += ["--listen=127.0.0.1:0", "--json"]
        started = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        server = self.cleanup.enter_context(started)
        self.cleanup.callback(server.terminate)

        assert server.stdout is not None
        return json.loads(server.stdout.readline())

    def rust(self, work: Json) -> tables.Rust:
        plan = self.save(work)

        def run(name: str) -> Any:
            program = self.paths[PROGRAMS.get(name, "workloads")]
            return json.loads(subprocess.check_output([program, plan, name]))

        return run

    def save(self, contents: Json) -> str:
        with tempfile.NamedTemporaryFile("w", dir=self.folder, delete=False) as file:
            json.dump(contents, file)
        return file.name


def server_work(programs: Programs, ready_file: Path | None) -> Json:
    if ready_file is None:
        # The largest workspace does not fit in a world file.
        plan = ServerPlan(SIZES[:2])
        return plan.work(**programs.serve(plan.world(), "--real-costs"))

    work = ServerPlan().work(**json.loads(ready_file.read_bytes()))
    if len(work["workspaces"]) < 2:
        raise SystemExit(f"{ready_file}: the server does not hold the world of --world")
    return work


def visits(programs: Programs, ready_file: Path | None) -> Iterator[tables.Row]:
    yield tables.VISITS_HEADER

    for users, workspaces in VISITS:
        plan = VisitPlan(users, workspaces)
        ready = json.loads(ready_file.read_bytes()) if ready_file else programs.serve(plan.world)
        work = plan.work(**ready)
        yield from tables.visits(programs.rust(work), work, not ready_file)


def whole_world(is_small: bool) -> Json:
    world = ServerPlan(SIZES[:2] if is_small else SIZES).world()

    for size in VISITS:
        more = VisitPlan(*size).world
        for part in ("users", "workspaces", "tokens", "resources"):
            world[part] += more[part]
    return world


def rows(section: str, programs: Programs, ready_file: Path | None) -> Iterator[tables.Row]:
    if section == "load":
        return tables.load(programs.rust({}))

    if section == "crowd":
        return tables.crowd(programs.rust)

    if section == "visits":
        return visits(programs, ready_file)

    if section == "client":
        plan = ClientPlan()
        work = plan.work(**programs.serve(plan.world()))
        return tables.client(programs.rust(work), work)

    work = server_work(programs, ready_file)
    if section == "listing":
        return tables.listing(programs.rust(work))
    if section == "peak":
        return tables.peak(programs.rust(work))
    if section == "backlog":
        return tables.backlog(programs.rust(work))
    return tables.server(programs.rust(work), work)


def show(table: Iterator[tables.Row]) -> None:
    header = next(table)
    print("|", " | ".join(header), "|\n" + "| --- " * len(header) + "|")

    for row in table:
        print("|", " | ".join(row), "|", flush=True)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="benches/compare", description=__doc__)
    parser.add_argument("--only", action="append", choices=SECTIONS, help="run just this section")
    parser.add_argument("--world", action="store_true", help="print the world for --server")
    parser.add_argument("--small", action="store_true", help="with --world: one that fits the mock")
    parser.add_argument(
        "--server",
        type=Path,
        metavar="READY_FILE",
        help="run the first five sections on the server whose ready line is in this file "
        "(default: a mock server with --real-costs)",
    )
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    if options.world:
        print(json.dumps(whole_world(options.small)))
        return

    with ExitStack() as cleanup:
        programs = Programs(cleanup)
        print(f"{os.cpu_count()} cores, Python {platform.python_version()}")

        for section in options.only or SECTIONS:
            is_on_theirs = options.server and section in SECTIONS[:5]
            print(f"\n## {section}, on {'the given server' if is_on_theirs else 'the mock'}\n")
            show(rows(section, programs, options.server))


if __name__ == "__main__":
    main()
