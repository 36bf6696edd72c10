//! `Caller::page` beside each of its two ways alone, on the example's SQLite database.
//!
//! It is a program of its own, since counting allocations would slow the other workloads.

use std::error::Error;

use documents::database::{Database, Document};
use peak_alloc::PeakAlloc;
use sentinel_auth::{Action, Caller, PageRequest, PageRow, RowQuery, Token, Uuid};
use sentinel_benches::{Arguments, DOCUMENT, Samples, ServerPlan, Workspace, runtime};
use serde_json::{Value, json};

#[global_allocator]
static MEMORY: PeakAlloc = PeakAlloc;

const LIMIT: usize = 20;
const ROUNDS: usize = 15;
/// The workspace's viewer may edit 1 % of it, and its editors half.
const ACTION: Action = Action::Edit;

async fn database_of(workspace: &Workspace) -> Database {
    let database = Database::open(None).await.unwrap();
    let ids = Value::from_iter(workspace.documents.iter().map(|row| json!(row.id)));

    let sql = "INSERT INTO documents (id, workspace_id, author_id, text)
               SELECT value, ?1, ?1, 'Some text' FROM json_each(?2)";
    let insert = sqlx::query(sql)
        .bind(workspace.id.to_string())
        .bind(ids.to_string());
    insert.execute(&database.pool).await.unwrap();
    database
}

fn ids(rows: &[Document]) -> Vec<Uuid> {
    rows.iter().take(LIMIT).map(|row| row.id).collect()
}

async fn by_helper(caller: &Caller, database: &Database, after: Option<i64>) -> Vec<Uuid> {
    let newest = async |query: RowQuery<i64>| {
        let rows = database.newest(query.workspace_id, query.ids(), query.after, query.limit);
        Ok::<_, Box<dyn Error>>(rows.await?)
    };

    let page = caller.page(
        DOCUMENT,
        ACTION,
        PageRequest::new(LIMIT).after(after),
        &newest,
    );
    ids(&page.await.unwrap().items)
}

async fn by_list(caller: &Caller, database: &Database, after: Option<i64>) -> Vec<Uuid> {
    let list = caller.accessible(DOCUMENT, ACTION, None).await.unwrap();

    let rows = database.newest(caller.workspace_id(), list.restriction(), after, LIMIT);
    ids(&rows.await.unwrap())
}

/// Checks twice the missing rows at a time, which suits a user who sees half.
async fn by_scan(caller: &Caller, database: &Database, mut after: Option<i64>) -> Vec<Uuid> {
    let mut page = Vec::new();

    while page.len() < LIMIT {
        let candidates = 2 * (LIMIT - page.len()) + 4;
        let rows = database.newest(caller.workspace_id(), None, after, candidates);
        let rows = rows.await.unwrap();
        let Some(last) = rows.last() else {
            break;
        };

        after = Some(last.cursor());
        let allowed = caller.filter(DOCUMENT, ACTION, rows, |row| row.id);
        page.extend(allowed.await.unwrap());
    }
    ids(&page)
}

/// One user of one table.
struct Case<'a> {
    plan: &'a ServerPlan,
    database: &'a Database,
    token: Token,
    /// A scan for a user who sees little takes seconds, so it is timed less often.
    scans: usize,
}

impl Case<'_> {
    async fn new_caller(&self, check_by_list: bool) -> Caller {
        let sentinel = self.plan.builder().check_by_list(check_by_list).connect();
        sentinel.await.unwrap().caller(&self.token).await.unwrap()
    }

    /// If `is_cold`, each round has a new client, which does not know the user's list yet.
    async fn measure(&self, after: Option<i64>, is_cold: bool) -> Value {
        let plain = self.new_caller(false).await;
        let mut caller = self.new_caller(true).await;
        let expected = by_helper(&caller, self.database, after).await;

        let [mut helper, mut list, mut scan] = <[Samples; 3]>::default();
        let mut bytes = 0;
        for round in 0..ROUNDS {
            if is_cold {
                caller = self.new_caller(true).await;
            }

            MEMORY.reset_peak_usage();
            let before = MEMORY.current_usage();
            helper.time(by_helper(&caller, self.database, after)).await;
            bytes = MEMORY.peak_usage() - before;

            list.time(async { assert_eq!(by_list(&plain, self.database, after).await, expected) })
                .await;
            if round < self.scans {
                scan.time(async {
                    assert_eq!(by_scan(&plain, self.database, after).await, expected)
                })
                .await;
            }
        }

        json!({ "helper": helper.mean(), "list": list.mean(), "scan": scan.mean(), "bytes": bytes })
    }
}

async fn run(plan: &ServerPlan) -> Value {
    let mut figures = Vec::new();

    for workspace in &plan.workspaces {
        let database = &database_of(workspace).await;
        let rows = workspace.documents.len();
        let middle = i64::try_from(rows / 2).unwrap();
        let viewer = Token::new(&workspace.viewer_token).unwrap();

        for (share, token, scans) in [("1 %", viewer, 1), ("50 %", workspace.editor(0), ROUNDS)] {
            let case = Case {
                plan,
                database,
                token,
                scans,
            };
            let mut pages = vec![("first", None, false), ("deep", Some(middle), false)];
            if scans == ROUNDS {
                pages.push(("first ever", None, true));
            }

            for (page, after, is_cold) in pages {
                let mut figure = case.measure(after, is_cold).await;
                figure["rows"] = json!(rows);
                figure["share"] = json!(share);
                figure["page"] = json!(page);
                figures.push(figure);
            }
        }
    }
    figures.into()
}

fn main() {
    if let Some(arguments) = Arguments::read() {
        println!("{}", runtime().block_on(run(&arguments.plan())));
    }
}
