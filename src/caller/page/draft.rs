//! A page while it is being filled.

use sentinel_core::{Uuid, WorkspaceId};

use super::types::{Page, PageRequest, PageRow, RowQuery};

pub(super) struct Draft<T: PageRow> {
    pub(super) request: PageRequest<T::Cursor>,
    workspace_id: WorkspaceId,
    items: Vec<T>,
    /// The place of the last row that was taken or left out.
    cursor: Option<T::Cursor>,
    scanned: usize,
    /// Whether a row that the caller may see could come after `cursor`.
    has_more: bool,
}

impl<T: PageRow> Draft<T> {
    pub(super) fn new(request: PageRequest<T::Cursor>, workspace_id: WorkspaceId) -> Self {
        Self {
            cursor: request.after.clone(),
            request,
            workspace_id,
            items: Vec::new(),
            scanned: 0,
            has_more: true,
        }
    }

    pub(super) fn found(&self) -> usize {
        self.items.len()
    }

    pub(super) fn missing(&self) -> usize {
        self.request.limit - self.items.len()
    }

    pub(super) fn scanned(&self) -> usize {
        self.scanned
    }

    pub(super) fn denied(&self) -> usize {
        self.scanned - self.items.len()
    }

    pub(super) fn has_more(&self) -> bool {
        self.has_more
    }

    /// Asks for the next `limit` rows.
    pub(super) fn query(&self, limit: usize, ids: Option<&[Uuid]>) -> RowQuery<T::Cursor> {
        RowQuery {
            workspace_id: self.workspace_id,
            after: self.cursor.clone(),
            limit,
            ids: ids.map(Into::into),
        }
    }

    /// Takes the next rows, with the decision for each, and whether others may follow them.
    pub(super) fn add(&mut self, rows: Vec<T>, decisions: Vec<bool>, has_more: bool) {
        self.has_more = has_more;

        for (row, is_allowed) in rows.into_iter().zip(decisions) {
            // A row that no longer fits only shows whether there is a next page.
            if self.missing() == 0 {
                self.has_more |= is_allowed;
                continue;
            }

            self.scanned += 1;
            self.cursor = Some(row.cursor());
            if is_allowed {
                self.items.push(row);
            }
        }
    }

    pub(super) fn finish(self) -> Page<T, T::Cursor> {
        Page {
            items: self.items,
            next: if self.has_more { self.cursor } else { None },
        }
    }
}
