//! Resources of the type `row`, whose ids are numbers.

use std::ops::Range;

use sentinel_auth::*;

/// The check whether one may view a row.
pub fn row(id: u128) -> PermissionCheck {
    PermissionCheck::new("row", Uuid::from_u128(id), Action::View)
}

/// The checks whether one may view each of these rows.
pub fn rows(ids: Range<u128>) -> Vec<PermissionCheck> {
    ids.map(row).collect()
}

/// Whether the token's user may view a row.
pub async fn can_view(backend: &impl PermissionBackend, token: &Token, id: u128) -> Result<bool> {
    let id = Uuid::from_u128(id);
    backend.can(token, "row", id, Action::View).await
}

/// A row of an application's table.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    /// Its place in the table, which is its cursor.
    pub position: usize,
    /// The id of its resource.
    pub id: Uuid,
}

impl PageRow for Row {
    type Cursor = usize;

    fn resource_id(&self) -> Uuid {
        self.id
    }

    fn cursor(&self) -> usize {
        self.position
    }
}
