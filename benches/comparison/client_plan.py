"""The seeded world and work that show the clients' own costs, on the free mock server."""

import random

from server_plan import KEY, Json, ids, user_record

USERS = 1000
MIX_USERS, PAGES, ROWS, VIEWS, VIEWS_PER_WRITE = 50, 100, 20, 2000, 100


class ClientPlan:
    def __init__(self) -> None:
        self.random = random.Random(1)
        self.workspace, self.owner, self.document = ids(self.random, 3)
        self.users = ids(self.random, USERS)
        self.pages = [ids(self.random, ROWS) for _ in range(PAGES)]

        self.rows = [row for page in self.pages for row in page]
        self.open_rows = {row for row in self.rows if self.random.random() < 0.5}

    def world(self) -> Json:
        """Each client has its own copy of the rows, since the mix changes them."""
        resources = [self.resource("document", self.document, True)]
        for kind in ("rust-row", "python-row"):
            resources += [self.resource(kind, row, row in self.open_rows) for row in self.rows]

        people = [self.owner, *self.users]
        members = [{"user": each, "role": "viewer"} for each in people]
        return {
            "services": [{"name": "docs", "key": KEY}],
            "users": [user_record(each) for each in people],
            "workspaces": [{"id": self.workspace, "slug": "main", "members": members}],
            "tokens": [
                {"name": each, "user": each, "workspace": self.workspace, "expires_in": 3600}
                for each in people
            ],
            "resources": resources,
        }

    def resource(self, kind: str, resource_id: str, is_open: bool) -> Json:
        return {
            "type": kind,
            "id": resource_id,
            "workspace": self.workspace,
            "owner": self.owner,
            "visibility": "workspace" if is_open else "private",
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
                user = self.random.randrange(MIX_USERS)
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
            "document": self.document,
            "owner_token": tokens[self.owner],
            "users": [(each, tokens[each]) for each in self.users],
            "mix": self.mix(),
        }
