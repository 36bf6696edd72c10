//! `sentinel why`.

use std::io::{self, IsTerminal, Read};

use encoding_rs::UTF_8;
use sentinel_auth::{
    Action, Authenticator, Caller, Config, Credentials, Error, Explanation, Identity, Result,
    Sentinel, Token, Uuid, async_trait,
};
use serde_json::json;

use crate::{
    report::{Exit, Report, named},
    uncached,
};

/// More than any token that the SDK takes.
const MAX_INPUT_BYTES: u64 = 64 * 1024;

/// Takes an authz token at its word, since the provider's token is not at hand. Nothing of it is
/// shown until the server has accepted it.
pub(crate) struct Unverified;

pub(crate) async fn explain(
    config: Result<Config>,
    resource_type: &str,
    id: Uuid,
    action: Action,
) -> Result<Report> {
    let config = uncached(config)?;
    let token = read_token()?;
    let sentinel = connect(config).await?;

    let explaining = async {
        let caller = sentinel.caller(&Token::new(token)?).await?;
        let explanation = caller.explain(resource_type, id, action).await?;
        Result::<_>::Ok(explained(&caller, explanation))
    };

    match explaining.await {
        Err(error) if matches!(error.response_status(), 401 | 403) => Ok(Report {
            exit: Exit::No,
            lines: vec![format!("The token is refused: {}", error.detail())],
            json: json!({ "allowed": false, "refused": error.detail() }),
        }),
        outcome => outcome,
    }
}

async fn connect(mut config: Config) -> Result<Sentinel> {
    config.auto_resolve = None;
    let is_authz_mode = config.identity_provider.take().is_some();

    let mut builder = config.into_builder();
    if is_authz_mode {
        builder = builder.authenticator(Unverified);
    }
    builder.connect().await
}

/// It may come as it stands in a header, with that header's name or `Bearer` before it.
fn read_token() -> Result<String> {
    let mut bytes = Vec::new();
    let stdin = io::stdin();

    // A terminal would show the token as it is pasted.
    if stdin.is_terminal() {
        return Err(Error::invalid_input(
            "the token must come from a file or a pipe, as in `read -rs token; echo \"$token\" | sentinel why …`",
        ));
    }

    let read = stdin.take(MAX_INPUT_BYTES).read_to_end(&mut bytes);
    read.map_err(|error| Error::invalid_input(format!("standard input: {error}")))?;
    let (input, ..) = UTF_8.decode(&bytes);

    let is_label = |word: &&str| {
        let labels = ["authorization:", "x-authz-token:", "bearer"];
        labels.iter().any(|label| word.eq_ignore_ascii_case(label))
    };
    let is_between = |c: char| c.is_whitespace() || matches!(c, '"' | '\'');
    let words = input.split(is_between).filter(|word| !word.is_empty());

    match Vec::from_iter(words.skip_while(is_label))[..] {
        [token] => Ok(token.into()),
        _ => Err(Error::invalid_input("standard input must hold one token")),
    }
}

fn explained(caller: &Caller, explanation: Explanation) -> Report {
    let user = named(caller.name(), caller.email(), caller.user_id());
    let workspace = named(caller.workspace_slug(), None, caller.workspace_id());

    Report {
        exit: Exit::of(explanation.allowed),
        lines: vec![
            format!(
                "The token is that of {user}, who is {} in {workspace}.",
                caller.role()
            ),
            explanation.to_string(),
        ],
        json: json!({
            "allowed": explanation.allowed,
            "action": explanation.action,
            "rule": explanation.rule,
            "explanation": explanation.to_string(),
            "user": { "id": caller.user_id(), "name": caller.name(), "email": caller.email() },
            "workspace": { "id": caller.workspace_id(), "slug": caller.workspace_slug() },
            "role": caller.role(),
            "groups": caller.groups(),
        }),
    }
}

#[async_trait]
impl Authenticator for Unverified {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Identity> {
        let token = &credentials.bearer;
        let is_authz = token.unverified_claim("type").as_deref() == Some("authz");

        let (true, Some(user), Some(workspace), Some(role)) = (
            is_authz,
            token.unverified_user(),
            token.unverified_workspace(),
            token.unverified_role(),
        ) else {
            return Err(Error::token_refused(
                "This service is in authz mode, and that is no authz token. Give the one from X-Authz-Token",
            ));
        };

        let mut identity = Identity::new(token.clone(), user, workspace, role);
        identity.is_authz = true;
        identity.groups = token.unverified_groups().unwrap_or_default().into();
        identity.workspace_slug = token.unverified_claim("wslug");
        Ok(identity)
    }
}
