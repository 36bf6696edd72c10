CREATE TABLE documents (
    -- Rises and is never used again, so it is both the order and the cursor.
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    workspace_id TEXT NOT NULL,
    author_id TEXT NOT NULL,
    text TEXT NOT NULL
);

CREATE INDEX documents_by_workspace ON documents (workspace_id, number);
