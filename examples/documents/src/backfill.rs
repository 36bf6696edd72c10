//! Registers the rows that are in the database and not yet in Sentinel.

use std::pin::pin;

use futures_util::StreamExt;
use indicatif::ProgressBar;
use sentinel_auth::{NewResource, PageRow, Sentinel, Visibility};

use crate::{
    database::{Database, Document},
    routes::DOCUMENT,
};

const ROWS_AT_A_TIME: u32 = 5000;

/// Makes each row private to its author, and gives the number of rows that failed.
///
/// A row that Sentinel already has keeps its visibility and shares, so it is safe to run this again.
pub async fn run(
    sentinel: &Sentinel,
    database: &Database,
    progress: &ProgressBar,
) -> sqlx::Result<u64> {
    progress.set_length(database.count().await?);
    let mut after = 0;
    let mut failures = 0;

    loop {
        let documents = database.oldest(after, ROWS_AT_A_TIME).await?;
        let Some(last) = documents.last() else {
            progress.finish();
            return Ok(failures);
        };
        after = last.cursor();

        let mut results = pin!(sentinel.register_many(documents.iter().map(as_resource)));
        while let Some((row, result)) = results.next().await {
            if let Err(error) = result {
                progress.suspend(|| eprintln!("{}: {error:#}", row.resource_id));
                failures += 1;
            }
            progress.inc(1);
        }
    }
}

fn as_resource(document: &Document) -> NewResource {
    NewResource::new(
        DOCUMENT,
        document.id,
        document.workspace_id.into(),
        document.author_id.into(),
        Visibility::Private,
    )
}
