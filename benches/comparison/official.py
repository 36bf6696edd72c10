"""The official client's half of the work. Its workloads mirror those in benches/workloads."""

import asyncio
import time
from statistics import median
from uuid import UUID

import httpx
import jwt
from sentinel_auth import Sentinel
from sentinel_auth.permissions import PermissionCheck
from server_plan import Json

ROUNDS = 11
TTL = 600

Figures = dict[str, float]


def sentinel(work: Json, ttl: float) -> Sentinel:
    return Sentinel(work["url"], "docs", work["key"], mode="proxy", cache_ttl=ttl)


async def page(work: Json) -> Figures:
    """A page of 100 rows, by concurrent `can` and by one `check`."""
    client = sentinel(work, 0).permissions
    workspace = work["workspaces"][0]
    token = workspace["editor_tokens"][0]
    by_can, by_check = list[float](), list[float]()

    for start in range(0, 100 * ROUNDS, 100):
        rows = workspace["documents"][start : start + 100]
        ids = [UUID(row["id"]) for row in rows]
        expected = [row["is_open"] for row in rows]

        started = time.perf_counter()
        answers = await asyncio.gather(*(client.can(token, "document", id, "view") for id in ids))
        by_can.append(time.perf_counter() - started)
        assert answers == expected

        started = time.perf_counter()
        checks = [PermissionCheck("docs", "document", id, "view") for id in ids]
        results = await client.check(token, checks)
        by_check.append(time.perf_counter() - started)
        assert [result.allowed for result in results] == expected

    return {"can": median(by_can), "check": median(by_check)}


def request_number(work: Json) -> int:
    """The mock server numbers its replies."""
    return int(httpx.get(work["url"] + "/health").headers["x-request-id"])


def signing_key(work: Json) -> jwt.PyJWK:
    jwks = httpx.get(work["url"] + "/.well-known/jwks.json").json()
    return jwt.PyJWK(jwks["keys"][0])


async def protected(work: Json) -> Figures:
    """What its middleware and a handler do, without the framework or the hop to a thread."""
    client = sentinel(work, TTL).permissions
    key = signing_key(work).key
    document = UUID(work["document"])
    headers = [f"Bearer {token}" for _, token in work["users"]]

    async def one_round() -> float:
        started = time.perf_counter()
        for header in headers:
            token = header.removeprefix("Bearer ")
            jwt.decode(token, key, algorithms=["RS256"], audience="sentinel:access")
            assert await client.can(token, "document", document, "view")
        return (time.perf_counter() - started) / len(headers)

    await one_round()
    before = request_number(work)
    seconds = [await one_round() for _ in range(ROUNDS)]

    assert request_number(work) == before + 1, "not all were hits"
    return {"warm": median(seconds)}


async def mix(work: Json) -> Figures:
    client = sentinel(work, TTL).permissions
    kind = "python-row"
    owner = work["owner_token"]
    before = request_number(work)
    wrong = 0

    for step in work["mix"]:
        if step["do"] == "visibility":
            await client.update_visibility(owner, kind, UUID(step["row"]), step["visibility"])
            continue

        user, token = work["users"][step["user"]]
        if step["do"] == "view":
            views = (client.can(token, kind, UUID(row), "view") for row in step["rows"])
            answers = zip(await asyncio.gather(*views), step["expected"], strict=True)
            wrong += sum(got != expected for got, expected in answers)
        else:
            write = client.share if step["do"] == "share" else client.unshare
            await write(owner, kind, UUID(step["row"]), "user", UUID(user))

    return {"requests": request_number(work) - before - 1, "wrong": wrong}
