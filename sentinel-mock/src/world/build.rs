//! From a [`World`] to a running engine, checking that it adds up.
//!
//! Each step takes `at`, its place in the file, such as `tokens[2]`.

use std::collections::{HashMap, hash_map::Entry};

use sentinel_core::{
    Grantee, Group, Organization, ResourceAcl, Share, UserId, Uuid, WorkspaceId,
    validate::{self, Quoted},
};

use super::schema::{self, AnyCase, Text, World};
use crate::engine::{Engine, PROVIDER, Profile, ProviderClaims, Realm, Service, TokenContents};

const FORMAT_VERSION: u32 = 1;

/// The error is a place in the file, such as `tokens[2].user`, and what is wrong there.
type Result<T = ()> = std::result::Result<T, String>;

pub(super) fn build(world: World) -> Result<Engine> {
    if let Some(version) = world.version
        && version != FORMAT_VERSION
    {
        return Err(format!(
            "version: this release reads format {FORMAT_VERSION}, not {version}"
        ));
    }

    let mut builder = Builder::default();
    builder.engine.records.allow_public = world.allow_public;
    builder
        .engine
        .set_version(world.server.unwrap_or_default().0);

    for (at, service) in numbered("services", world.services) {
        builder.service(&at, service)?;
    }
    for (at, organization) in numbered("organizations", world.organizations) {
        builder.organization(&at, organization)?;
    }
    for (at, user) in numbered("users", world.users) {
        builder.user(&at, user)?;
    }
    for (at, workspace) in numbered("workspaces", world.workspaces) {
        builder.workspace(&at, workspace)?;
    }
    for (at, token) in numbered("tokens", world.tokens) {
        builder.token(&at, token)?;
    }
    for (at, token) in numbered("provider_tokens", world.provider_tokens) {
        builder.provider_token(&at, token)?;
    }
    for (at, resource) in numbered("resources", world.resources) {
        builder.resource(&at, resource)?;
    }
    Ok(builder.engine)
}

/// Each item of a list, with its place.
fn numbered<T>(list: impl Into<String>, items: Vec<T>) -> impl Iterator<Item = (String, T)> {
    let list = list.into();
    let items = items.into_iter().enumerate();
    items.map(move |(index, item)| (format!("{list}[{index}]"), item))
}

fn placed<T>(at: &str, field: &str, result: sentinel_core::Result<T>) -> Result<T> {
    result.map_err(|error| format!("{at}{field}: {}", error.detail()))
}

#[derive(Default)]
struct Builder {
    engine: Engine,
    /// Where each thing that must be unique was first seen.
    seen: HashMap<String, String>,
    /// The name of the service that has each key.
    key_owners: HashMap<String, String>,
    /// The scope that each name of a service or a realm stands for.
    scopes: HashMap<String, String>,
    /// By user, workspace and an authz token's scope. Each is worked out once, since that reads all
    /// of a user's groups and roles.
    contents: HashMap<(UserId, WorkspaceId, Option<String>), TokenContents>,
}

impl Builder {
    fn service(&mut self, at: &str, service: schema::Service) -> Result {
        let Text(name) = service.name;
        let Text(key) = service.key;
        placed(at, ".name", validate::service_name(&name))?;
        placed(at, ".key", validate::header_value("the key", &key))?;

        self.unique(at, format!("service {name}"))?;
        if let Some(other) = self.key_owners.insert(key.clone(), name.clone()) {
            return Err(format!("{at}.key: the service {other} has the same key"));
        }

        let realm = service.realm.map(|realm| {
            let Text(slug) = realm.slug;
            let name = realm.name.map_or_else(|| slug.clone(), String::from);
            Realm { slug, name }
        });
        let service = Service { name, key, realm };
        placed(at, ".realm.slug", validate::service_name(service.scope()))?;

        // If a service has the name of a realm, the one that is listed first wins.
        for name in [&service.name, service.scope()] {
            let scope = self.scopes.entry(name.into());
            scope.or_insert_with(|| service.scope().into());
        }

        self.engine.services.insert(service.name.clone(), service);
        Ok(())
    }

    fn organization(&mut self, at: &str, listed: schema::Organization) -> Result {
        let AnyCase(id) = listed.id;
        let Text(slug) = listed.slug;
        self.unique(at, format!("organization id {id}"))?;
        self.unique(at, format!("organization slug {slug:?}"))?;

        if listed.is_public {
            self.unique(at, "public organization".into())?;
        } else if slug == self.engine.organizations.public().slug {
            return Err(format!(
                "{at}.slug: {slug:?} is the public organization's; set `is_public`, or change it"
            ));
        }

        let mut organization = Organization::new(id, slug, listed.name);
        organization.is_public = listed.is_public;
        organization.enabled = listed.enabled.unwrap_or(true);
        self.engine.organizations.add(organization);
        Ok(())
    }

    fn user(&mut self, at: &str, user: schema::User) -> Result {
        let AnyCase(id) = user.id;
        self.unique(at, format!("user id {id}"))?;

        let organization = user.organization.map(|AnyCase(id)| id);
        if let Some(id) = organization
            && self.engine.organizations.get(id).is_none()
        {
            return Err(format!(
                "{at}.organization: unknown organization {id}; list it under `organizations`"
            ));
        }

        *self.engine.directory.profile_mut(id) = Profile {
            organization,
            name: user.name.map(String::from),
            email: user.email.map(String::from),
            is_deactivated: user.deactivated,
        };
        Ok(())
    }

    fn workspace(&mut self, at: &str, workspace: schema::Workspace) -> Result {
        let AnyCase(id) = workspace.id;
        let Text(slug) = workspace.slug;
        self.unique(at, format!("workspace id {id}"))?;
        self.engine.directory.add_workspace(id, &slug);

        for (at, member) in numbered(format!("{at}.members"), workspace.members) {
            let AnyCase(user) = member.user;
            let AnyCase(role) = member.role;
            self.require_user(&at, ".user", user)?;
            self.unique(&at, format!("member {user} of workspace {id}"))?;
            self.engine.set_role(id, user, role);
        }
        for (at, group) in numbered(format!("{at}.groups"), workspace.groups) {
            self.group(&at, id, group)?;
        }
        for (at, role) in numbered(format!("{at}.roles"), workspace.roles) {
            self.custom_role(&at, id, role)?;
        }
        Ok(())
    }

    fn group(&mut self, at: &str, workspace: WorkspaceId, listed: schema::Group) -> Result {
        let AnyCase(id) = listed.id;
        self.unique(at, format!("group id {id}"))?;

        let mut group = Group::new(id, workspace, listed.name);
        group.description = listed.description.map(String::from);
        self.engine.directory.add_group(group);

        for (at, AnyCase(user)) in numbered(format!("{at}.members"), listed.members) {
            self.require_member(&at, "", workspace, user)?;
            self.unique(&at, format!("member {user} of group {id}"))?;

            let added = self.engine.directory.add_to_group(workspace, id, user);
            placed(&at, "", added)?;
        }
        Ok(())
    }

    fn custom_role(
        &mut self,
        at: &str,
        workspace: WorkspaceId,
        role: schema::CustomRole,
    ) -> Result {
        let Text(name) = role.name;
        self.unique(at, format!("role {name:?} of workspace {workspace}"))?;
        let scope = self.scope(at, ".service", role.service)?;

        let mut actions = Vec::new();
        for (at, Text(action)) in numbered(format!("{at}.actions"), role.actions) {
            placed(&at, "", validate::action_name(&action))?;
            actions.push(action);
        }
        let number = self.engine.roles.add(workspace, &name, &scope, actions);

        for (at, AnyCase(user)) in numbered(format!("{at}.users"), role.users) {
            self.require_member(&at, "", workspace, user)?;
            self.engine.roles.assign(number, user.into());
        }
        for (at, AnyCase(group)) in numbered(format!("{at}.groups"), role.groups) {
            let directory = &self.engine.directory;
            placed(&at, "", directory.require_grantee(workspace, group.into()))?;
            self.engine.roles.assign(number, group.into());
        }
        Ok(())
    }

    fn token(&mut self, at: &str, token: schema::Token) -> Result {
        let Text(name) = token.name;
        let AnyCase(user) = token.user;
        let AnyCase(workspace) = token.workspace;
        self.unique(at, format!("token name {name:?}"))?;
        self.require_member(at, ".user", workspace, user)?;

        let authz_for = match token.authz_for {
            Some(service) => Some(self.scope(at, ".authz_for", Some(service))?),
            None => None,
        };
        let contents = match self.contents.entry((user, workspace, authz_for.clone())) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let scope = authz_for.as_deref();
                let contents = self.engine.token_contents(user, workspace, scope);
                new.insert(placed(at, "", contents)?)
            }
        };

        let issued = self.engine.issue(contents.clone(), token.expires_in);
        let issued = placed(at, "", issued)?;

        if token.revoked {
            self.engine.tokens.revoke(&issued);
        }
        self.engine.named_tokens.push((name, issued));
        Ok(())
    }

    fn provider_token(&mut self, at: &str, token: schema::ProviderToken) -> Result {
        let Text(name) = token.name;
        self.unique(at, format!("token name {name:?}"))?;

        let provider = token.provider.map_or_else(|| PROVIDER.into(), String::from);
        placed(at, ".provider", validate::provider(&provider))?;

        let claims = ProviderClaims {
            provider,
            subject: token.subject.into(),
            email: token.email.into(),
            name: token.user_name.into(),
            expires_in: token.expires_in,
            is_email_verified: token.email_verified.unwrap_or(true),
            nonce: token.nonce.map(String::from),
        };
        let issued = placed(at, "", self.engine.provider.issue(claims))?;

        self.engine.named_tokens.push((name, issued));
        Ok(())
    }

    fn resource(&mut self, at: &str, resource: schema::Resource) -> Result {
        let scope = self.scope(at, ".service", resource.service)?;
        let Text(kind) = resource.kind;
        let AnyCase(schema::ResourceId(id)) = resource.id;
        let AnyCase(workspace) = resource.workspace;
        let AnyCase(owner) = resource.owner;
        let AnyCase(visibility) = resource.visibility.unwrap_or_default();

        placed(at, ".type", validate::resource_type(&kind))?;
        self.require_member(at, ".owner", workspace, owner)?;
        self.unique(at, format!("resource {scope}/{kind}/{id}"))?;
        if self.engine.records.require_supported(visibility).is_err() {
            return Err(format!(
                "{at}.visibility: `public` needs `allow_public` set in this file"
            ));
        }

        let acl = ResourceAcl::new(&scope, kind, id, workspace, owner, visibility);
        let registered = self.engine.records.register(&self.engine.directory, acl);
        let record = placed(at, "", registered)?.id;

        for (share_at, share) in numbered(format!("{at}.shares"), resource.shares) {
            self.share(&share_at, at, &scope, record, share)?;
        }
        Ok(())
    }

    fn share(
        &mut self,
        at: &str,
        resource_at: &str,
        scope: &str,
        record: Uuid,
        share: schema::Share,
    ) -> Result {
        let (grantee, who) = match (share.user, share.group) {
            (Some(AnyCase(user)), None) => (Grantee::User(user), format!("user {user}")),
            (None, Some(AnyCase(group))) => (Grantee::Group(group), format!("group {group}")),
            _ => return Err(format!("{at}: give either `user` or `group`")),
        };
        self.unique(at, format!("share of {resource_at} with {who}"))?;

        let AnyCase(permission) = share.permission.unwrap_or_default();
        let share = Share::new(grantee, permission);
        let records = &mut self.engine.records;
        let shared = records.add_listed_share(&self.engine.directory, scope, record, share);
        placed(at, &format!(": {who}"), shared)
    }

    fn unique(&mut self, at: &str, what: String) -> Result {
        match self.seen.entry(what) {
            Entry::Occupied(first) => Err(format!(
                "{at}: duplicate {}, first listed at {}",
                first.key(),
                first.get()
            )),
            Entry::Vacant(first) => {
                first.insert(at.into());
                Ok(())
            }
        }
    }

    fn require_user(&self, at: &str, field: &str, user: UserId) -> Result {
        if self.engine.directory.has_user(user) {
            return Ok(());
        }
        Err(format!(
            "{at}{field}: unknown user {user}; list it under `users`"
        ))
    }

    fn require_member(
        &self,
        at: &str,
        field: &str,
        workspace: WorkspaceId,
        user: UserId,
    ) -> Result {
        let directory = &self.engine.directory;
        let Some(slug) = directory.slug(workspace) else {
            return Err(format!(
                "{at}.workspace: unknown workspace {workspace}; list it under `workspaces`"
            ));
        };
        self.require_user(at, field, user)?;

        if directory.role(workspace, user).is_some() {
            return Ok(());
        }
        Err(format!(
            "{at}{field}: user {user} is not a member of workspace {slug:?}"
        ))
    }

    /// The scope of a service or realm with this name, or of the first service if there is none.
    fn scope(&self, at: &str, field: &str, name: Option<Text>) -> Result<String> {
        let name = name.map(String::from);

        let scope = match &name {
            Some(name) => self.scopes.get(name).map(String::as_str),
            None => self.engine.services.values().next().map(Service::scope),
        };
        let Some(scope) = scope else {
            let name = Quoted(name.as_deref().unwrap_or_default());
            return Err(format!(
                "{at}{field}: unknown service {name}; list it under `services`"
            ));
        };
        Ok(scope.into())
    }
}
