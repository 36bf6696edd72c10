"""The official client's half of the work. Its workloads mirror those in benches/workloads."""

import asyncio
import time
from statistics import median
from uuid import UUID

import httpx
from plan import Json
from sentinel_auth import Sentinel

ROUNDS = 21
TTL = 600
# The size that its cache is cut back to.
CACHE_ENTRIES = 2048

Figures = dict[str, float]


class Official:
    def __init__(self, work: Json) -> None:
        self.work = work
        self.token: str = work["users"][0][1]
        self.documents = [UUID(each) for each in work["documents"]]

    def sentinel(self, ttl: float) -> Sentinel:
        return Sentinel(self.work["url"], "docs", self.work["key"], mode="proxy", cache_ttl=ttl)

    def request_number(self) -> int:
        return int(httpx.get(self.work["url"] + "/health").headers["x-request-id"])

    async def time_calls(self, sentinel: Sentinel, ids: list[UUID]) -> Figures:
        token, wall, cpu = self.token, list[float](), list[float]()
        for _ in range(ROUNDS):
            started, used = time.perf_counter(), time.process_time()
            for each in ids:
                assert await sentinel.permissions.can(token, "document", each, "view")
            wall.append((time.perf_counter() - started) / len(ids))
            cpu.append((time.process_time() - used) / len(ids))
        return {"wall": median(wall), "cpu": median(cpu)}

    async def hit(self) -> Figures:
        sentinel, ids = self.sentinel(TTL), self.documents[:CACHE_ENTRIES]
        for each in ids:
            await sentinel.permissions.can(self.token, "document", each, "view")
        before = self.request_number()
        figures = await self.time_calls(sentinel, ids * 10)
        assert self.request_number() == before + 1, "not all were hits"
        return figures

    async def uncached(self) -> Figures:
        return await self.time_calls(self.sentinel(0), self.documents[:1] * 100)

    async def page(self) -> Figures:
        sentinel, seconds, requests = self.sentinel(TTL), list[float](), 0
        for start in range(0, 100 * ROUNDS, 100):
            rows, before = self.documents[start : start + 100], self.request_number()
            started = time.perf_counter()
            views = (sentinel.permissions.can(self.token, "document", row, "view") for row in rows)
            assert all(await asyncio.gather(*views))
            seconds.append(time.perf_counter() - started)
            requests = max(requests, self.request_number() - before - 1)
        return {"wall": median(seconds), "requests": requests}

    async def mix(self) -> Figures:
        client, kind, owner = self.sentinel(TTL).permissions, "python-row", self.work["owner_token"]
        before, wrong = self.request_number(), 0
        for step in self.work["mix"]:
            if step["do"] == "visibility":
                await client.update_visibility(owner, kind, UUID(step["row"]), step["visibility"])
                continue
            user, token = self.work["users"][step["user"]]
            if step["do"] == "view":
                views = (client.can(token, kind, UUID(row), "view") for row in step["rows"])
                answers = zip(await asyncio.gather(*views), step["expected"], strict=True)
                wrong += sum(got != expected for got, expected in answers)
            else:
                write = client.share if step["do"] == "share" else client.unshare
                await write(owner, kind, UUID(step["row"]), "user", UUID(user))
        return {"requests": self.request_number() - before - 1, "wrong": wrong}
