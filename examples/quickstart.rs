//! Registers a resource, checks, shares, lists and revokes, through the cache, over HTTP.
//!
//! `cargo run --example quickstart` starts a mock server in this process. To use a server of your
//! own, set `SENTINEL_URL`, `SENTINEL_SERVICE_NAME`, `SENTINEL_SERVICE_KEY` and `SENTINEL_TOKEN`.

use std::{env, error::Error, process::ExitCode, time::Duration};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use sentinel_auth::{Action, Config, Grantee, Role, Token, UserId, Uuid, Visibility, WorkspaceId};
use sentinel_mock::{MockBackend, MockServer};
use serde::Deserialize;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = if env::var_os("SENTINEL_URL").is_some() {
        on_yours().await
    } else {
        on_mock().await
    };
    if let Err(error) = outcome {
        eprintln!("quickstart: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn on_mock() -> Result<()> {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await?;
    let workspace = mock.workspace("acme");
    let author = workspace.member("Test Author", Role::Editor);
    let colleague = workspace.member("Test Colleague", Role::Viewer);
    let config = Config::new(server.url(), mock.service_name(), mock.service_key());
    tour(config, author.token(), Some(colleague.token())).await
}

async fn on_yours() -> Result<()> {
    let config = Config::from_env()?;
    let token = env::var("SENTINEL_TOKEN").map_err(|_| "SENTINEL_TOKEN is not set")?;
    tour(config, Token::new(token.trim())?, None).await
}

/// With the colleague's token as well, the tour also shows what they may do at each step.
async fn tour(mut config: Config, token: Token, colleague_token: Option<Token>) -> Result<()> {
    if config.cache_ttl.is_zero() {
        config.cache_ttl = Duration::from_secs(120);
    }
    let url = config.url.clone();
    let sentinel = config.into_builder().connect().await?;
    let perms = sentinel.permissions();
    println!("connect     {url}");

    let Claims {
        sub: me,
        wid: workspace,
    } = claims(&token).ok_or("the token is not Sentinel's")?;
    let members = perms
        .search_workspace_members(&token, workspace, None, Some(50))
        .await?;
    let colleague = members
        .iter()
        .map(|member| member.user_id)
        .find(|&id| id != me)
        .unwrap_or(me);
    let doc = Uuid::new_v4();
    let show_colleague = async || {
        if let Some(token) = &colleague_token {
            let allowed = perms.can(token, "document", doc, Action::View).await?;
            println!("check       the colleague may view: {allowed}");
        }
        let shares = perms.get_resource_acl("document", doc).await?.shares.len();
        println!("read ACL    shares: {shares}");
        Result::Ok(())
    };

    let acl = perms
        .register_resource("document", doc, workspace, me, Visibility::Private)
        .await?;
    println!("register    document {doc}, {}", acl.visibility);
    for _ in 0..2 {
        let allowed = perms.can(&token, "document", doc, Action::Edit).await?;
        let hits = sentinel.cache_stats().hits;
        println!("check       the owner may edit: {allowed} (cache hits: {hits})");
    }
    show_colleague().await?;

    perms
        .share(
            &token,
            "document",
            doc,
            Grantee::User(colleague),
            Action::View,
        )
        .await?;
    println!("share       view, with user {colleague}");
    show_colleague().await?;

    let reader = colleague_token.as_ref().unwrap_or(&token);
    match perms
        .accessible(reader, "document", Action::View, workspace, None)
        .await?
        .restriction()
    {
        Some(ids) => println!("list        may view: {ids:?}"),
        None => println!("list        may view: the whole workspace"),
    }

    perms
        .unshare(&token, "document", doc, Grantee::User(colleague))
        .await?;
    println!("revoke      the share is gone");
    show_colleague().await?;

    perms.deregister_resource("document", doc).await?;
    println!("deregister  the document is gone");
    sentinel.close().await;
    Ok(())
}

#[derive(Deserialize)]
struct Claims {
    sub: UserId,
    wid: WorkspaceId,
}

/// Reads our own token without verifying it. A service uses `Sentinel::authenticate` instead.
fn claims(token: &Token) -> Option<Claims> {
    let payload = BASE64_URL_SAFE_NO_PAD
        .decode(token.expose().split('.').nth(1)?)
        .ok()?;
    serde_json::from_slice(&payload).ok()
}
