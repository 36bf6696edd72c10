//! `sentinel acl`.

use sentinel_auth::{
    Config, EnrichedResourceAcl, EnrichedShare, Error, Grantee, Result, Uuid, validate::Quoted,
};
use serde_json::json;

use crate::{
    report::{Exit, Report, named},
    uncached,
    why::Unverified,
};

pub(crate) async fn show(config: Result<Config>, resource_type: &str, id: Uuid) -> Result<Report> {
    // No token is verified, so no signing keys are needed.
    let builder = uncached(config)?.into_builder().authenticator(Unverified);
    let sentinel = builder.connect().await?;
    let backend = sentinel.permissions();

    match backend.get_enriched_resource_acl(resource_type, id).await {
        Ok(acl) => Ok(Report {
            exit: Exit::Yes,
            lines: describe(&acl),
            json: json!({ "registered": true, "acl": acl }),
        }),
        Err(Error::NotFound { .. }) => Ok(Report {
            exit: Exit::No,
            lines: vec![format!(
                "No {} {id} is registered under {}, so it is denied to everyone.",
                Quoted(resource_type),
                backend.scope().unwrap_or_default()
            )],
            json: json!({ "registered": false }),
        }),
        Err(error) => Err(error),
    }
}

fn describe(acl: &EnrichedResourceAcl) -> Vec<String> {
    let owner = |id| named(acl.owner_name.as_deref(), acl.owner_email.as_deref(), id);

    let mut lines = vec![
        format!("workspace   {}", acl.workspace_id),
        format!(
            "owner       {}",
            acl.owner_id.map_or("nobody".into(), owner)
        ),
        format!("visibility  {}", acl.visibility),
    ];
    lines.extend(acl.shares.iter().map(describe_share));
    lines.extend(acl.shares.is_empty().then(|| "shares      none".into()));
    lines
}

fn describe_share(share: &EnrichedShare) -> String {
    let (name, email) = (
        share.grantee_name.as_deref(),
        share.grantee_email.as_deref(),
    );

    let grantee = match share.grantee {
        Grantee::User(id) => format!("user {}", named(name, email, id)),
        Grantee::Group(id) => format!("group {}", named(name, None, id)),
        other => other.to_string(),
    };
    format!("share       {} for {grantee}", share.permission)
}
