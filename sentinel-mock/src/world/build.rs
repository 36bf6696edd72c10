//! From a [`World`] to a running engine, checking that it adds up.

use std::collections::{HashMap, hash_map::Entry};

use sentinel_core::{
    Grantee, Group, ResourceAcl, Role, Share, UserId, WorkspaceId,
    validate::{self, Quoted},
};

use super::schema::{self, World};
use crate::engine::{Engine, Profile, Realm, Service, TokenSpec};

const FORMAT_VERSION: u32 = 1;

/// The error is a place in the file, such as `tokens[2].user`, and what is wrong there.
type Result<T = ()> = std::result::Result<T, String>;

pub(super) fn build(world: World) -> Result<Engine> {
    if let Some(version) = world.version.filter(|&version| version != FORMAT_VERSION) {
        return Err(format!(
            "version: this release reads format {FORMAT_VERSION}, not {version}"
        ));
    }
    let mut builder = Builder::default();
    builder.engine.records.allow_public = world.allow_public;
    each("services", world.services, |at, service| {
        builder.service(at, service)
    })?;
    each("users", world.users, |at, user| builder.user(at, user))?;
    each("workspaces", world.workspaces, |at, workspace| {
        builder.workspace(at, workspace)
    })?;
    each("tokens", world.tokens, |at, token| builder.token(at, token))?;
    each("resources", world.resources, |at, resource| {
        builder.resource(at, resource)
    })?;
    Ok(builder.engine)
}

fn each<T>(list: &str, items: Vec<T>, mut add: impl FnMut(&str, T) -> Result) -> Result {
    (0..)
        .zip(items)
        .try_for_each(|(index, item)| add(&format!("{list}[{index}]"), item))
}

fn placed<T>(at: &str, field: &str, result: sentinel_core::Result<T>) -> Result<T> {
    result.map_err(|error| format!("{at}{field}: {}", error.detail()))
}

#[derive(Default)]
struct Builder {
    engine: Engine,
    /// Where each thing that must be unique was first seen.
    seen: HashMap<String, String>,
}

impl Builder {
    fn service(&mut self, at: &str, service: schema::Service) -> Result {
        let (name, key) = (service.name.0, service.key.0);
        placed(at, ".name", validate::service_name(&name))?;
        placed(at, ".key", validate::header_value("the key", &key))?;
        self.unique(at, format!("service {name}"))?;
        if let Some(other) = self.engine.services.iter().find(|other| other.key == key) {
            return Err(format!(
                "{at}.key: the service {} has the same key",
                other.name
            ));
        }
        let realm = service.realm.map(|realm| Realm {
            name: realm
                .name
                .map_or_else(|| realm.slug.0.clone(), |name| name.0),
            slug: realm.slug.0,
        });
        let service = Service { name, key, realm };
        placed(at, ".realm.slug", validate::service_name(service.scope()))?;
        self.engine.services.push(service);
        Ok(())
    }

    fn user(&mut self, at: &str, user: schema::User) -> Result {
        self.unique(at, format!("user id {}", user.id.0))?;
        let (name, email) = (
            user.name.map(|name| name.0),
            user.email.map(|email| email.0),
        );
        self.engine
            .directory
            .add_user(user.id.0, Profile { name, email });
        Ok(())
    }

    fn workspace(&mut self, at: &str, workspace: schema::Workspace) -> Result {
        let id = workspace.id.0;
        self.unique(at, format!("workspace id {id}"))?;
        self.engine.directory.add_workspace(id, &workspace.slug.0);
        each(&format!("{at}.members"), workspace.members, |at, member| {
            self.known_user(at, ".user", member.user.0)?;
            self.unique(at, format!("member {} of workspace {id}", member.user.0))?;
            self.engine
                .directory
                .set_role(id, member.user.0, member.role.0);
            Ok(())
        })?;
        each(&format!("{at}.groups"), workspace.groups, |at, group| {
            self.group(at, id, group)
        })
    }

    fn group(&mut self, at: &str, workspace: WorkspaceId, listed: schema::Group) -> Result {
        let mut group = Group::new(listed.id.0, workspace, listed.name.0);
        group.description = listed.description.map(|description| description.0);
        self.unique(at, format!("group id {}", group.id))?;
        let members: Vec<_> = listed.members.iter().map(|member| member.0).collect();
        each(&format!("{at}.members"), members.clone(), |at, user| {
            self.role(at, "", workspace, user)?;
            self.unique(at, format!("member {user} of group {}", group.id))
        })?;
        self.engine.directory.add_group(group, members);
        Ok(())
    }

    fn token(&mut self, at: &str, token: schema::Token) -> Result {
        self.unique(at, format!("token name {:?}", token.name.0))?;
        let (user, workspace, expires_in) = (token.user.0, token.workspace.0, token.expires_in);
        let role = self.role(at, ".user", workspace, user)?;
        let authz_for = token
            .authz_for
            .map(|name| self.scope(at, ".authz_for", Some(&name.0)));
        let spec = TokenSpec {
            user,
            workspace,
            role,
            expires_in,
            authz_for: authz_for.transpose()?,
        };
        let Engine {
            tokens, directory, ..
        } = &mut self.engine;
        let issued = placed(at, "", tokens.issue(directory, spec))?;
        if token.revoked {
            tokens.revoke(&issued);
        }
        tokens.named.push((token.name.0, issued));
        Ok(())
    }

    fn resource(&mut self, at: &str, resource: schema::Resource) -> Result {
        let scope = self.scope(
            at,
            ".service",
            resource.service.as_ref().map(|name| &*name.0),
        )?;
        let (kind, id) = (resource.kind.0, resource.id.0.0);
        let (workspace, owner) = (resource.workspace.0, resource.owner.0);
        let visibility = resource
            .visibility
            .map(|visibility| visibility.0)
            .unwrap_or_default();
        placed(at, ".type", validate::resource_type(&kind))?;
        self.role(at, ".owner", workspace, owner)?;
        self.unique(at, format!("resource {scope}/{kind}/{id}"))?;
        if self.engine.records.require_supported(visibility).is_err() {
            return Err(format!(
                "{at}.visibility: `public` needs `allow_public` set in this file"
            ));
        }
        let acl = ResourceAcl::new(&scope, kind, id, workspace, owner, visibility);
        let record = placed(
            at,
            "",
            self.engine.records.register(&self.engine.directory, acl),
        )?
        .id;
        each(
            &format!("{at}.shares"),
            resource.shares,
            |share_at, share| {
                let (grantee, who) = match (share.user, share.group) {
                    (Some(user), None) => (Grantee::User(user.0), format!("user {}", user.0)),
                    (None, Some(group)) => (Grantee::Group(group.0), format!("group {}", group.0)),
                    _ => return Err(format!("{share_at}: give either `user` or `group`")),
                };
                self.unique(share_at, format!("share of {at} with {who}"))?;
                let share = Share::new(grantee, share.permission.map(|p| p.0).unwrap_or_default());
                let Engine {
                    records, directory, ..
                } = &mut self.engine;
                let shared = records.share(directory, &scope, None, record, share);
                placed(share_at, &format!(": {who}"), shared)
            },
        )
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

    fn known_user(&self, at: &str, field: &str, user: UserId) -> Result {
        if self.engine.directory.has_user(user) {
            return Ok(());
        }
        Err(format!(
            "{at}{field}: unknown user {user}; list it under `users`"
        ))
    }

    fn role(&self, at: &str, field: &str, workspace: WorkspaceId, user: UserId) -> Result<Role> {
        let directory = &self.engine.directory;
        let slug = directory.slug(workspace).ok_or_else(|| {
            format!("{at}.workspace: unknown workspace {workspace}; list it under `workspaces`")
        })?;
        self.known_user(at, field, user)?;
        let role = directory.role(workspace, user);
        role.ok_or_else(|| {
            format!("{at}{field}: user {user} is not a member of workspace {slug:?}")
        })
    }

    /// The scope of a service or realm with this name, or of the first service if there is none.
    fn scope(&self, at: &str, field: &str, name: Option<&str>) -> Result<String> {
        let fits = |s: &&Service| name.is_none_or(|name| s.name == name || s.scope() == name);
        let service = self.engine.services.iter().find(fits).ok_or_else(|| {
            let name = Quoted(name.unwrap_or_default());
            format!("{at}{field}: unknown service {name}; list it under `services`")
        })?;
        Ok(service.scope().into())
    }
}
