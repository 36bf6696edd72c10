//! Registered actions, and the custom roles that hold them.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::OnceLock,
};

use sentinel_core::{ActionDefinition, Grantee, RegisteredAction, Uuid, WorkspaceId};

use super::clock::now;

#[derive(Default)]
pub(crate) struct Roles {
    /// By scope and name.
    actions: HashMap<(String, String), RegisteredAction>,
    roles: Vec<CustomRole>,
    /// By workspace and grantee, and then by scope.
    held: HashMap<(WorkspaceId, Grantee), HashMap<String, Held>>,
}

struct CustomRole {
    workspace: WorkspaceId,
    name: String,
    scope: String,
    actions: BTreeSet<String>,
}

/// The roles that one user or group has in one workspace and scope.
#[derive(Default)]
struct Held {
    /// Their places in [`Roles::roles`].
    roles: BTreeSet<usize>,
    /// All that they give. It is kept until `roles` changes, since each member of a group asks.
    actions: OnceLock<BTreeSet<String>>,
}

impl Roles {
    /// Adds and updates. Of a name that is given twice, the last counts.
    pub(crate) fn register(
        &mut self,
        scope: &str,
        definitions: &[ActionDefinition],
    ) -> Vec<RegisteredAction> {
        let by_name = BTreeMap::from_iter(definitions.iter().map(|each| (&each.action, each)));

        let mut registered = Vec::new();
        for (name, definition) in by_name {
            let action = self.action(scope, name);
            if let Some(description) = &definition.description {
                action.description = Some(description.trim().into());
            }
            registered.push(action.clone());
        }
        registered
    }

    /// Adds a role, whose actions then count as registered. Gives its number.
    pub(crate) fn add(
        &mut self,
        workspace: WorkspaceId,
        name: &str,
        scope: &str,
        actions: Vec<String>,
    ) -> usize {
        for action in &actions {
            self.action(scope, action);
        }

        self.roles.push(CustomRole {
            workspace,
            name: name.into(),
            scope: scope.into(),
            actions: actions.into_iter().collect(),
        });
        self.roles.len() - 1
    }

    pub(crate) fn assign(&mut self, role: usize, grantee: Grantee) {
        self.roles_to_change(role, grantee).insert(role);
    }

    pub(crate) fn unassign(&mut self, role: usize, grantee: Grantee) {
        self.roles_to_change(role, grantee).remove(&role);
    }

    pub(super) fn unassign_all(&mut self, workspace: WorkspaceId, grantee: Grantee) {
        self.held.remove(&(workspace, grantee));
    }

    /// The names of the roles that give `action` to any of `grantees`, sorted.
    pub(super) fn names_with(
        &self,
        scope: &str,
        workspace: WorkspaceId,
        grantees: &[Grantee],
        action: &str,
    ) -> Vec<String> {
        let held = self.held_by(scope, workspace, grantees);
        let roles = held.flat_map(|held| self.roles_in(held));
        let roles = roles.filter(|role| role.actions.contains(action));
        sorted(roles.map(|role| &role.name))
    }

    /// All that the roles of `grantees` give, sorted.
    pub(super) fn actions_of(
        &self,
        scope: &str,
        workspace: WorkspaceId,
        grantees: &[Grantee],
    ) -> Vec<String> {
        let held = self.held_by(scope, workspace, grantees);
        sorted(held.flat_map(|held| self.actions_in(held)))
    }

    fn held_by(
        &self,
        scope: &str,
        workspace: WorkspaceId,
        grantees: &[Grantee],
    ) -> impl Iterator<Item = &Held> {
        let of_grantee = move |&grantee| self.held.get(&(workspace, grantee))?.get(scope);
        grantees.iter().filter_map(of_grantee)
    }

    fn roles_in(&self, held: &Held) -> impl Iterator<Item = &CustomRole> {
        held.roles.iter().map(|&role| &self.roles[role])
    }

    fn actions_in<'a>(&self, held: &'a Held) -> &'a BTreeSet<String> {
        held.actions.get_or_init(|| {
            let actions = self.roles_in(held).flat_map(|role| &role.actions);
            actions.cloned().collect()
        })
    }

    /// What `grantee` has in the workspace and scope of `role`. Their actions are worked out anew.
    fn roles_to_change(&mut self, role: usize, grantee: Grantee) -> &mut BTreeSet<usize> {
        let role = &self.roles[role];
        let by_scope = self.held.entry((role.workspace, grantee)).or_default();
        let held = by_scope.entry(role.scope.clone()).or_default();

        held.actions.take();
        &mut held.roles
    }

    /// The action with this name, which is registered if it is new.
    fn action(&mut self, scope: &str, name: &str) -> &mut RegisteredAction {
        let entry = self.actions.entry((scope.into(), name.into()));

        entry.or_insert_with(|| {
            let mut action = RegisteredAction::new(scope, name);
            action.id = Uuid::new_v4();
            action.created_at = now();
            action
        })
    }
}

fn sorted<'a>(names: impl Iterator<Item = &'a String>) -> Vec<String> {
    BTreeSet::from_iter(names).into_iter().cloned().collect()
}
