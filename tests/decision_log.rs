//! The decision log. This is a process of its own, as `tracing` decides globally who listens.

use std::{future::ready, time::Duration};

use sentinel_auth::*;
use sentinel_mock::MockBackend;
use sentinel_testkit::{Log, Row};
use tracing_subscriber::{filter::filter_fn, fmt, prelude::*};

#[tokio::test]
async fn each_decision_is_one_event_with_ids_only() -> Result<()> {
    let log = Log::default();
    let plain = fmt::layer()
        .with_ansi(false)
        .with_target(false)
        .without_time();
    tracing_subscriber::registry()
        .with(filter_fn(|event| event.target() == DECISION_LOG_TARGET))
        .with(plain.with_writer(log.writer()))
        .init();

    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let viewer = acme.member("Viewer", Role::Viewer);
    let doc = acme
        .member("Author", Role::Editor)
        .resource("doc", Visibility::Workspace);
    let sentinel = Sentinel::in_process(mock)
        .cache_ttl(Duration::from_secs(120))
        .build()?;
    let caller = sentinel.caller(&viewer.token()).await?;

    caller.can("doc", doc, Action::View).await?;
    caller.require("doc", doc, Action::View).await?;
    caller.require("doc", doc, Action::Edit).await.unwrap_err();
    caller
        .can(caller.token().expose(), doc, Action::View)
        .await
        .unwrap_err();
    caller.require_action("export").await.unwrap_err();
    caller.require_role(Role::Admin).await.unwrap_err();
    caller.deregister("doc", doc).await.unwrap_err();
    _ = caller.accessible("doc", Action::View, None).await?;
    caller
        .filter("doc", Action::View, [doc, Uuid::nil(), Uuid::max()], |id| {
            *id
        })
        .await?;
    let row = Row {
        position: 0,
        id: doc,
    };
    let rows = |_| ready(Result::<_>::Ok(vec![row.clone()]));
    _ = caller
        .page("doc", Action::View, PageRequest::new(20), rows)
        .await?;

    let who = format!(" user={} workspace={}", viewer.id(), acme.id());
    let lines = log.take_lines();
    assert!(lines.iter().all(|line| line.contains(&who)));

    let lines = lines
        .iter()
        .map(|line| line.trim_start().replace('"', ""))
        .map(|line| line.replace(&who, "").replace(&doc.to_string(), "ID"));
    assert_eq!(
        Vec::from_iter(lines),
        [
            "DEBUG resource_type=doc resource_id=ID action=view outcome=allowed",
            "DEBUG resource_type=doc resource_id=ID action=view outcome=allowed",
            "INFO resource_type=doc resource_id=ID action=edit outcome=denied",
            "INFO action=export outcome=denied",
            "INFO required_role=admin outcome=denied",
            "INFO resource_type=doc resource_id=ID action=manage outcome=denied",
            "DEBUG resource_type=doc action=view allowed=1 full_access=false outcome=listed",
            "DEBUG resource_type=doc action=view allowed=1 denied=2 outcome=filtered",
            "DEBUG resource_type=doc action=view allowed=1 denied=0 outcome=filtered",
        ]
    );
    Ok(())
}
