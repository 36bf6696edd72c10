"""Builds both halves, runs them against one mock server, and prints the table."""

import asyncio
import json
import os
import platform
import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from official import Figures, Official
from plan import Plan

# The work, our figure, the figure that it is held against, the result, the target, and if it is met.
Row = tuple[str, str, str, str, str, bool]
Workloads = Callable[[str], Figures]


def build() -> tuple[str, str]:
    """The mock server and the Rust workloads. One build lets them share their dependencies."""
    command = ["cargo", "build", "--release", "--message-format=json-render-diagnostics"]
    command += ["--package=sentinel-auth", "--package=sentinel-mock"]
    command += ["--bin=sentinel-mock", "--bench=workloads"]
    messages = map(json.loads, subprocess.check_output(command).splitlines())
    built = {each["target"]["name"]: each["executable"] for each in messages if "target" in each}
    return built["sentinel-mock"], built["workloads"]


def duration(seconds: float) -> str:
    scale, unit = next(
        each for each in ((1e3, "ms"), (1e6, "µs"), (1e9, "ns")) if seconds * each[0] >= 1
    )
    return f"{seconds * scale:.3g} {unit}"


def faster(work: str, ours: float, python: float, target: float) -> Row:
    ratio, against = python / ours, f"Python: {duration(python)}"
    return work, duration(ours), against, f"{ratio:.1f}× less", f"{target}×", ratio >= target


def within(work: str, ours: float, name: str, base: float, target: float) -> Row:
    ratio, against = ours / base, f"{name}: {duration(base)}"
    return work, duration(ours), against, f"{ratio:.2f}×", f"at most {target}×", ratio <= target


def in_turns(*workloads: Callable[[], Figures]) -> Iterator[Figures]:
    """Each workload's medians. They take turns, so that a noisy spell does not fall on one only."""
    turns = [[workload() for workload in workloads] for _ in range(7)]
    for runs in zip(*turns, strict=True):
        yield {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def cached_rows(rust: Workloads, official: Official) -> Iterator[Row]:
    ours, python = in_turns(lambda: rust("hit"), lambda: asyncio.run(official.hit()))
    yield faster("Cached `can`, token reused", ours["reused"], python["wall"], 25)
    yield faster("Cached `can`, `Token::new` each time", ours["new"], python["wall"], 4)
    (ours,) = in_turns(lambda: rust("threads"))
    gain, ceiling = ours["two"] / ours["one"], ours["apart"] / ours["one"]
    yield (
        "Cached `can` on two threads",
        f"{ours['two'] / 1e6:.1f} M/s",
        f"one thread: {ours['one'] / 1e6:.1f} M/s",
        f"{gain:.2f}× (separate caches: {ceiling:.2f}×)",
        "1.7×",
        gain >= 1.7,
    )
    ours = rust("lists")
    yield within("Cached `accessible`, 10,000 ids", ours["long"], "10 ids", ours["short"], 2)


def network_rows(rust: Workloads, official: Official) -> Iterator[Row]:
    ours, python = rust("uncached"), asyncio.run(official.uncached())
    yield within("Uncached `can`", ours["wall"], "bare reqwest", ours["bare"], 1.15)
    yield faster("Uncached `can`, client CPU", ours["cpu"], python["cpu"], 10)
    ours, python = rust("page"), asyncio.run(official.page())
    yield faster("Cold page of 100 rows", ours["wall"], python["wall"], 30)
    count, against = ours["requests"], f"Python: {python['requests']}"
    yield "Cold page, requests", f"{count}", against, f"{count}", "at most 2", count <= 2
    ours, python = rust("mix"), asyncio.run(official.mix())
    ratio, against = python["requests"] / ours["requests"], f"Python: {python['requests']:,}"
    yield (
        "Mix, requests",
        f"{ours['requests']:,}",
        against,
        f"{ratio:.1f}× less",
        "20×",
        ratio >= 20,
    )
    count, against = ours["wrong"], f"Python: {python['wrong']}"
    yield "Mix, wrong answers", f"{count}", against, f"{count}", "0", count == 0


def local_rows(rust: Workloads) -> Iterator[Row]:
    ours = rust("memory")
    first, third = ours["first"] / 1e6, ours["third"] / 1e6
    yield (
        "Memory, a million keys",
        f"{first:.1f} MB",
        f"three million: {third:.1f} MB",
        f"{third - first:+.1f} MB",
        "at most 30 MB, then flat",
        third <= 30 and third - first < 0.5,
    )
    ours = rust("mock")
    yield within("`MockBackend::can`, 100,000 resources", ours["large"], "10,000", ours["small"], 2)


def show(rows: Iterator[Row]) -> None:
    for *cells, is_met in rows:
        print("|", " | ".join(map(str, cells)), "|", "yes" if is_met else "**no**", "|", flush=True)


def main() -> None:
    mock, workloads = build()
    plan = Plan()
    with tempfile.TemporaryDirectory() as folder:
        world, work_file = Path(folder, "world.json"), Path(folder, "work.json")
        world.write_text(json.dumps(plan.world()))

        def rust(name: str) -> Figures:
            return dict(json.loads(subprocess.check_output([workloads, work_file, name])))

        command = [mock, "serve", str(world), "--listen=127.0.0.1:0", "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
            try:
                assert server.stdout is not None
                work = plan.work(**json.loads(server.stdout.readline()))
                work_file.write_text(json.dumps(work))
                official = Official(work)
                print(f"{os.cpu_count()} cores, Python {platform.python_version()}, ", end="")
                print(f"tokens of {len(official.token)} bytes\n")
                print(
                    "| Work | This SDK | Against | Result | Target | Met |\n" + "| --- " * 6 + "|"
                )
                show(cached_rows(rust, official))
                show(network_rows(rust, official))
                show(local_rows(rust))
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
