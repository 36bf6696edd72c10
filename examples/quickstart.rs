//! Registers a resource, checks, shares, lists and revokes, through the cache, over HTTP.
//!
//! `cargo run --example quickstart` starts a mock server in this process. To use a server of your
//! own, set `SENTINEL_URL`, `SENTINEL_SERVICE_NAME`, `SENTINEL_SERVICE_KEY` and `SENTINEL_TOKEN`.
//! In a project of your own, that needs the feature `verify`.

use std::{env, error::Error, process::ExitCode, time::Duration};

use sentinel_auth::{Action, Caller, Config, Grantee, Role, Sentinel, Token, Uuid, Visibility};
use sentinel_mock::{MockBackend, MockServer, ServerVersion};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const DOCUMENT: &str = "document";
const CACHE_TTL: Duration = Duration::from_secs(120);

#[tokio::main]
async fn main() -> ExitCode {
    let has_own_server = ["SENTINEL_URL", "DUAR_URL"]
        .map(env::var_os)
        .iter()
        .any(Option::is_some);
    let outcome = if has_own_server {
        on_yours().await
    } else {
        on_mock().await
    };

    if let Err(error) = outcome {
        eprintln!("quickstart: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn on_mock() -> Result<()> {
    let mock = MockBackend::new();
    mock.set_version(ServerVersion::V2_2);
    let server = MockServer::start(&mock).await?;
    let acme = mock.workspace("acme");
    let author = acme.member("Test Author", Role::Editor);
    let colleague = acme.member("Test Colleague", Role::Viewer);

    let sentinel = Sentinel::builder(server.url(), mock.service_name(), mock.service_key())
        .cache_ttl(CACHE_TTL)
        // The mock knows its own tokens. In production, the feature `verify` checks signatures.
        .authenticator(mock.clone())
        .connect()
        .await?;
    println!("connect     {}", server.url());

    let author = sentinel.caller(&author.token()).await?;
    let colleague = sentinel.caller(&colleague.token()).await?;
    tour(&sentinel, &author, Some(&colleague)).await
}

async fn on_yours() -> Result<()> {
    let config = Config::from_env()?;
    let token = env::var("SENTINEL_TOKEN").map_err(|_| "SENTINEL_TOKEN is not set")?;

    let url = config.url.clone();
    let sentinel = config.into_builder().cache_ttl(CACHE_TTL).connect().await?;
    println!("connect     {url}");

    let author = sentinel.caller(&Token::new(token.trim())?).await?;
    tour(&sentinel, &author, None).await
}

/// With the colleague as well, the tour also shows what they may do at each step.
async fn tour(sentinel: &Sentinel, author: &Caller, colleague: Option<&Caller>) -> Result<()> {
    let doc = Uuid::new_v4();
    let acl = author.register(DOCUMENT, doc, Visibility::Private).await?;
    println!("register    document {doc}, {}", acl.visibility);

    for _ in 0..2 {
        let allowed = author.can(DOCUMENT, doc, Action::Edit).await?;
        let hits = sentinel.cache_stats().hits;
        println!("check       the owner may edit: {allowed} (cache hits: {hits})");
    }
    show_access(author, colleague, doc).await?;

    let grantee = someone_else(author).await?;
    author.share(DOCUMENT, doc, grantee, Action::View).await?;
    println!("share       view, with {grantee}");
    show_access(author, colleague, doc).await?;

    let reader = colleague.unwrap_or(author);
    let list = reader.accessible(DOCUMENT, Action::View, None).await?;
    match list.restriction() {
        Some(ids) => println!("list        may view: {ids:?}"),
        None => println!("list        may view: the whole workspace"),
    }

    author.unshare(DOCUMENT, doc, grantee).await?;
    println!("revoke      the share is gone");
    show_access(author, colleague, doc).await?;

    author.deregister(DOCUMENT, doc).await?;
    println!("deregister  the document is gone");

    sentinel.close().await;
    Ok(())
}

/// Another member of the workspace, or the caller if they are alone in it.
async fn someone_else(caller: &Caller) -> Result<Grantee> {
    let members = caller.search_members(None, Some(2)).await?;
    let mut ids = members.iter().map(|member| member.user_id);

    let other = ids.find(|&id| id != caller.user_id());
    Ok(Grantee::User(other.unwrap_or(caller.user_id())))
}

async fn show_access(author: &Caller, colleague: Option<&Caller>, doc: Uuid) -> Result<()> {
    let acl = author.resource_acl(DOCUMENT, doc).await?;
    println!("read ACL    shares: {}", acl.shares.len());

    if let Some(colleague) = colleague {
        let why = colleague.explain(DOCUMENT, doc, Action::View).await?;
        println!("colleague   {why}");
    }
    Ok(())
}
