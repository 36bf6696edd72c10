"""The seeded world and work that both clients get."""

import random
import uuid
from typing import Any

Json = dict[str, Any]

KEY = "sk_test_docs"
USERS, PAGES, ROWS, VIEWS, VIEWS_PER_WRITE = 50, 100, 20, 2000, 100


class Plan:
    def __init__(self) -> None:
        self.random = random.Random(1)
        self.workspace, self.owner = self.ids(2)
        self.users = self.ids(USERS)
        self.documents = self.ids(10_000)
        self.pages = [self.ids(ROWS) for _ in range(PAGES)]
        rows = [row for page in self.pages for row in page]
        self.open_rows = {row for row in rows if self.random.random() < 0.5}

    def ids(self, count: int) -> list[str]:
        return [str(uuid.UUID(int=self.random.getrandbits(128), version=4)) for _ in range(count)]

    def world(self) -> Json:
        """Each client has its own copy of the rows, since the mix changes them."""
        resources = [("document", each, True) for each in self.documents]
        resources += [("few", each, True) for each in self.documents[:10]]
        for kind in ("rust-row", "python-row"):
            resources += [(kind, row, row in self.open_rows) for page in self.pages for row in page]
        people = [self.owner, *self.users]
        return {
            "services": [{"name": "docs", "key": KEY}],
            "users": [{"id": each, "name": "Test", "email": "t@example.com"} for each in people],
            "workspaces": [
                {
                    "id": self.workspace,
                    "slug": "main",
                    "members": [{"user": each, "role": "viewer"} for each in people],
                }
            ],
            "tokens": [
                {"name": each, "user": each, "workspace": self.workspace, "expires_in": 3600}
                for each in people
            ],
            "resources": [
                {
                    "type": kind,
                    "id": resource,
                    "workspace": self.workspace,
                    "owner": self.owner,
                    "visibility": "workspace" if is_open else "private",
                }
                for kind, resource, is_open in resources
            ],
        }

    def mix(self) -> list[Json]:
        """Views of pages by Zipf's law, with the right answers.

        Each write changes what the last viewer may see, and they look again at once, so a cache
        that kept the old answer would be caught.
        """
        open_rows, steps = set(self.open_rows), list[Json]()
        shares = set[tuple[int, str]]()
        weights = [1 / rank for rank in range(1, PAGES + 1)]
        for view in range(VIEWS):
            if view % VIEWS_PER_WRITE != VIEWS_PER_WRITE - 1:
                user = self.random.randrange(USERS)
                rows = self.random.choices(self.pages, weights)[0]
            else:
                row = self.random.choice(rows)
                if row in open_rows:
                    steps.append({"do": "visibility", "row": row, "visibility": "private"})
                    open_rows.remove(row)
                else:
                    write = "unshare" if (user, row) in shares else "share"
                    steps.append({"do": write, "user": user, "row": row})
                    shares ^= {(user, row)}
            expected = [row in open_rows or (user, row) in shares for row in rows]
            steps.append({"do": "view", "user": user, "rows": rows, "expected": expected})
        return steps

    def work(self, url: str, tokens: dict[str, str]) -> Json:
        return {
            "url": url,
            "key": KEY,
            "workspace": self.workspace,
            "documents": self.documents,
            "owner_token": tokens[self.owner],
            "users": [(each, tokens[each]) for each in self.users],
            "mix": self.mix(),
        }
