//! What a user waits for on a server, with no cache. Every answer is held against the plan.

use futures_util::future::{join_all, try_join_all};
use sentinel_auth::{Action, PermissionCheck, Result, Sentinel, Token};
use sentinel_benches::{DOCUMENT, Document, Samples, ServerPlan};
use serde_json::{Value, json};

use crate::bare::Bare;

async fn by_can(sentinel: &Sentinel, token: &Token, rows: &[Document]) -> Result<()> {
    let can = |row: &Document| {
        sentinel
            .permissions()
            .can(token, DOCUMENT, row.id, Action::View)
    };

    let decisions = try_join_all(rows.iter().map(can)).await?;
    assert!(rows.iter().map(|row| row.is_open).eq(decisions));
    Ok(())
}

async fn by_check(sentinel: &Sentinel, token: &Token, rows: &[Document]) -> Result<()> {
    let check = |row: &Document| PermissionCheck::new(DOCUMENT, row.id, Action::View);
    let checks = Vec::from_iter(rows.iter().map(check));

    let results = sentinel.permissions().check(token, &checks).await?;
    let decisions = results.iter().map(|result| result.allowed);
    assert!(rows.iter().map(|row| row.is_open).eq(decisions));
    Ok(())
}

async fn must(page: impl Future<Output = Result<()>>) {
    page.await.unwrap();
}

pub(crate) async fn pages(plan: &ServerPlan) -> Value {
    let workspace = &plan.workspaces[0];
    let token = &workspace.editor(0);
    let on = &plan.builder().build().unwrap();
    let off = &plan.builder().check_by_list(false).build().unwrap();
    let bare = Bare::new(&plan.url, &plan.key);

    let mut figures = Vec::new();
    for size in [1, 3, 5, 10, 20, 100] {
        let [mut can, mut can_off, mut check, mut check_off, mut list] = <[Samples; 5]>::default();

        for rows in workspace.documents.chunks(size).cycle().take(41) {
            // The request after a heavy one is slower, so each group starts with one that is not
            // timed.
            bare.check(token, rows[0].id).await;
            can_off.time(must(by_can(off, token, rows))).await;
            check_off.time(must(by_check(off, token, rows))).await;

            bare.check(token, rows[0].id).await;
            can.time(must(by_can(on, token, rows))).await;
            check.time(must(by_check(on, token, rows))).await;
            list.time(bare.accessible(token, workspace.id)).await;
        }

        figures.push(json!({
            "rows": size, "bare": list.median(),
            "can": can.median(), "can_off": can_off.median(),
            "check": check.median(), "check_off": check_off.median(),
        }));
    }
    figures.into()
}

/// Each round has new clients, which know nothing of the server.
pub(crate) async fn burst(plan: &ServerPlan) -> Value {
    let workspace = &plan.workspaces[0];
    let tokens = Vec::from_iter((0..50).map(|user| workspace.editor(user)));
    let [mut ours, mut lists] = <[Samples; 2]>::default();
    let mut failed = 0;

    for rows in workspace.documents.chunks(100).take(7) {
        let sentinel = plan.builder().build().unwrap();
        let pages = join_all(tokens.iter().map(|token| by_can(&sentinel, token, rows)));
        ours.time(async { failed += pages.await.iter().filter(|page| page.is_err()).count() })
            .await;

        let bare = Bare::new(&plan.url, &plan.key);
        lists
            .time(join_all(
                tokens
                    .iter()
                    .map(|token| bare.accessible(token, workspace.id)),
            ))
            .await;
    }

    json!({ "ours": ours.median(), "bare": lists.median(), "failed": failed })
}

pub(crate) async fn filter(plan: &ServerPlan) -> Value {
    let workspace = &plan.workspaces[1];
    let token = workspace.editor(0);
    let rows = &workspace.documents[..5000];
    let bare = Bare::new(&plan.url, &plan.key);
    let [mut ours, mut list] = <[Samples; 2]>::default();

    for round in 0..30 {
        // This shifts the server's collections between the two.
        if round % 3 == 0 {
            bare.accessible(&token, workspace.id).await;
        }

        let sentinel = plan.builder().connect().await.unwrap();
        let caller = sentinel.caller(&token).await.unwrap();

        ours.time(async {
            let kept = caller
                .filter(DOCUMENT, Action::View, rows, |row| row.id)
                .await
                .unwrap();
            let open = rows.iter().filter(|row| row.is_open);
            assert!(kept.iter().map(|row| row.id).eq(open.map(|row| row.id)));
        })
        .await;
        list.time(bare.accessible(&token, workspace.id)).await;
    }

    json!({ "ours": ours.mean(), "bare": list.mean() })
}

/// Each round has a new client, which must first learn that the list is too long.
pub(crate) async fn huge(plan: &ServerPlan) -> Value {
    let workspace = &plan.workspaces[2];
    let token = workspace.editor(0);
    let [mut on, mut off] = <[Samples; 2]>::default();

    for _ in 0..7 {
        for (samples, check_by_list) in [(&mut on, true), (&mut off, false)] {
            let sentinel = plan.builder().check_by_list(check_by_list).build().unwrap();
            let ten_pages = async {
                for rows in workspace.documents.chunks(100).take(10) {
                    by_can(&sentinel, &token, rows).await.unwrap();
                }
            };
            samples.time(ten_pages).await;
        }
    }

    json!({ "on": on.median(), "off": off.median() })
}
