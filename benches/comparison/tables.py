"""From the workloads' figures to tables."""

import asyncio
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

import official
from server_plan import Json

Row = tuple[str, ...]
# Runs the Rust workload with this name.
Rust = Callable[[str], Any]

HEADER = ("Work", "This SDK", "Against", "Ratio")


def duration(seconds: float) -> str:
    for scale, unit in ((1, "s"), (1e3, "ms"), (1e6, "µs")):
        if seconds * scale >= 1:
            return f"{seconds * scale:.3g} {unit}"
    return f"{seconds * 1e9:.0f} ns"


def megabytes(count: float) -> str:
    return f"{count / 1e6:.1f} MB"


def beside(work: str, ours: float, name: str, theirs: float) -> Row:
    ratio = f"{theirs / ours:.1f}× faster" if theirs > 1.25 * ours else f"{ours / theirs:.2f}×"
    return work, duration(ours), f"{name}: {duration(theirs)}", ratio


def server(rust: Rust, work: Json) -> Iterator[Row]:
    yield HEADER
    pages = rust("pages")
    python = asyncio.run(official.page(work))

    full = pages.pop()
    yield beside("Page of 100 by `can`", full["can"], "Lists off", full["can_off"])
    yield beside("…", full["can"], "Python, concurrent `can`", python["can"])
    yield beside("…", full["can"], "One bare `accessible`", full["bare"])
    yield beside("Page of 100 by `check`", full["check"], "Lists off", full["check_off"])
    yield beside("…", full["check"], "Python, one `check`", python["check"])
    yield beside("…", full["check"], "One bare `accessible`", full["bare"])
    for page in pages:
        yield beside(f"Page of {page['rows']} by `can`", page["can"], "Lists off", page["can_off"])

    burst = rust("burst")
    name = f"50 users open a page at once; {burst['failed']} fail"
    yield beside(name, burst["ours"], "50 bare `accessible`", burst["bare"])

    large = rust("filter")
    name = "`filter` of 5,000 rows; 20,000 resources"
    yield beside(name, large["ours"], "One bare `accessible`", large["bare"])

    if len(work["workspaces"]) > 2:
        huge = rust("huge")
        yield beside("Ten pages of 100; 200,000 resources", huge["on"], "Lists off", huge["off"])


def listing(rust: Rust) -> Iterator[Row]:
    ways = ("List alone", "Scan alone", "To the better")
    yield "Rows", "Share", "Page", "`page`", *ways, "Peak memory"

    for each in rust("listing"):
        better = min(each["list"], each["scan"])
        times = (duration(each[way]) for way in ("helper", "list", "scan"))
        ratio = f"{each['helper'] / better:.2f}×"
        memory = f"{each['bytes'] / 1000:,.0f} kB"
        yield f"{each['rows']:,}", each["share"], each["page"], *times, ratio, memory


def load(rust: Rust) -> Iterator[Row]:
    yield "Work", "Result"

    for each in rust("overload"):
        pages = f"{each['succeeded']} succeed and {each['unsent']} are never sent"
        lone = f"{duration(each['during'])} during it and {duration(each['after'])} after"
        clients = "one client" if each["clients"] == 1 else "two clients"
        name = f"50 pages of 100 by `check` alone, from {clients}"
        yield name, f"{pages}. A lone `can` takes {lone}"

    outage = rust("outage")
    recovery = f"A call succeeds {duration(outage['recovery'])} after its end"
    yield "1,000 calls during an outage", f"{outage['requests']:,} requests. {recovery}"

    for each in rust("room"):
        name = f"200 concurrent callers; {each['latency_ms']} ms of latency and no queue"
        share = f"{each['ours'] / each['bare']:.0%}"
        yield name, f"{each['ours']:,.0f} calls a second, {share} of bare reqwest's"


def peak(rust: Rust) -> Iterator[Row]:
    yield "Arrivals", "Clients", "Timeout", "Capacity", "Useful", "Median success", "Later failures"

    for each in rust("peak"):
        yield (
            f"{each['times']}× the capacity",
            f"{each['clients']}",
            f"{each['timeout']} s",
            f"{each['capacity']:.0f} a second",
            f"{each['useful']:.0%}",
            duration(each["median"]),
            f"{each['failed_later']}",
        )


def backlog(rust: Rust) -> Iterator[Row]:
    yield "Work", "Result"

    lone = rust("lone")
    idle = lone["idle"]["median"]
    yield "A lone `can` on an idle server", f"{duration(idle)}; p99 {duration(lone['idle']['p99'])}"
    for key, name in (("backlog", "600 waiting calls of another user"), ("backfill", "a backfill")):
        p99 = lone[key]["p99"]
        result = f"{duration(lone[key]['median'])}; p99 {duration(p99)}, {p99 / idle:.1f}× the idle median"
        yield f"… beside {name}", f"{result}; {lone[key]['failed']} fail"

    backfill = rust("backfill")
    small, large = backfill["small"], backfill["large"]
    concurrency, best = max(backfill["fixed"], key=lambda each: each[1])
    share = f"{backfill['rate'] / best:.0%} of the best fixed concurrency ({concurrency})"
    yield "`register_many`", f"{backfill['rate']:.0f} rows a second, {share}"
    yield "… of 10,000 rows", f"{large['failed']} fail"
    yield "… peak memory", f"{megabytes(large['bytes'])}; for 1,000, {megabytes(small['bytes'])}"


VISITS_HEADER = ("Users", "Workspaces", "Client", "Requests", "Time", "Wrong", "Memory", "A write")


def visits(rust: Rust, work: Json, is_mock: bool) -> Iterator[Row]:
    """Only the mock counts requests, and only a real server's time means anything."""
    workspaces = {user["workspace"] for user in work["users"]}
    size = f"{len(work['users']):,}", f"{len(workspaces)}"

    clients: dict[str, Callable[[], Any]] = {
        "This SDK": lambda: rust("visits"),
        "Python": lambda: asyncio.run(official.visits(work)),
    }

    for name, run in clients.items():
        before = official.request_number(work) if is_mock else 0
        figures = run()
        requests = f"{official.request_number(work) - before - 1:,}" if is_mock else ""
        asyncio.run(official.undo_visits(work))

        time = "" if is_mock else duration(figures["seconds"])
        memory = megabytes(figures["bytes"]) if "bytes" in figures else ""
        write = duration(figures["write"]) if "write" in figures else ""
        yield *size, name, requests, time, f"{figures['wrong']}", memory, write


# Users, `cache_capacity`, and the share of writes whose reply is lost.
CROWDS = (
    (1000, None, 0.0),
    (1000, 5_000_000, 0.0),
    (10_000, None, 0.0),
    (10_000, None, 0.01),
    (100_000, 2_500_000, 0.0),
)


def crowd(rust_with: Callable[[Json], Rust]) -> Iterator[Row]:
    yield "Users", "Capacity", "Lost replies", "To the server", "Wrong", "A kept list", "Memory"

    for users, capacity, loss in CROWDS:
        figures = rust_with({"users": users, "capacity": capacity, "loss": loss})("crowd")
        yield (
            f"{users:,}",
            f"{capacity:,}" if capacity else "default",
            f"{loss:.0%}",
            f"{figures['share']:.1%}",
            f"{figures['wrong']}",
            duration(figures["kept_list"]),
            megabytes(figures["bytes"]),
        )

    for load, peak_bytes in rust_with({})("worst").items():
        yield load, "default", "", "", "", "", megabytes(peak_bytes)


def client(rust: Rust, work: Json) -> Iterator[Row]:
    yield HEADER

    # They take turns, so that a noisy spell does not fall on one only.
    turns = [(rust("protected"), asyncio.run(official.protected(work))) for _ in range(5)]
    ours = {name: median(turn[name] for turn, _ in turns) for name in turns[0][0]}
    python = median(turn["warm"] for _, turn in turns)
    yield beside("A protected request", ours["warm"], "Python", python)
    yield beside("…", ours["warm"], "A token's first", ours["first"])
    yield beside("…", ours["warm"], "With no decision log", ours["unlogged"])

    threads = rust("threads")
    one, two = (f"{threads[name] / 1e6:.2f} M/s" for name in ("one", "two"))
    gain, ceiling = (f"{threads[name] / threads['one']:.2f}×" for name in ("two", "apart"))
    yield "… on two threads", two, f"One thread: {one}", f"{gain}; on two clients {ceiling}"

    uncached = rust("uncached")
    yield beside("An uncached `can`", uncached["ours"], "Bare reqwest", uncached["bare"])

    memory = rust("memory")
    first, third = megabytes(memory["first"]), megabytes(memory["third"])
    yield "Memory after a million distinct keys", first, f"After three million: {third}", ""
