//! Registered actions, and the custom roles that hold them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use sentinel_core::{ActionDefinition, Grantee, RegisteredAction, Uuid, WorkspaceId};

use super::clock::now;

#[derive(Default)]
pub(crate) struct Roles {
    /// By scope and name.
    actions: HashMap<(String, String), RegisteredAction>,
    roles: Vec<CustomRole>,
}

struct CustomRole {
    workspace: WorkspaceId,
    name: String,
    scope: String,
    actions: Vec<String>,
    holders: HashSet<Grantee>,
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
            actions,
            holders: HashSet::new(),
        });
        self.roles.len() - 1
    }

    pub(crate) fn assign(&mut self, role: usize, holder: Grantee) {
        self.roles[role].holders.insert(holder);
    }

    pub(crate) fn unassign(&mut self, role: usize, holder: Grantee) {
        self.roles[role].holders.remove(&holder);
    }

    pub(super) fn unassign_all(&mut self, workspace: WorkspaceId, holder: Grantee) {
        for role in &mut self.roles {
            if role.workspace == workspace {
                role.holders.remove(&holder);
            }
        }
    }

    /// The names of the roles that give `action` to any of `holders`, sorted.
    pub(super) fn names_with(
        &self,
        scope: &str,
        workspace: WorkspaceId,
        holders: &[Grantee],
        action: &str,
    ) -> Vec<String> {
        let roles = self.held_by(scope, workspace, holders);
        let roles = roles.filter(|role| role.actions.iter().any(|held| held == action));
        sorted(roles.map(|role| &role.name))
    }

    /// All that the roles of `holders` give, sorted.
    pub(super) fn actions_of(
        &self,
        scope: &str,
        workspace: WorkspaceId,
        holders: &[Grantee],
    ) -> Vec<String> {
        let roles = self.held_by(scope, workspace, holders);
        sorted(roles.flat_map(|role| &role.actions))
    }

    fn held_by(
        &self,
        scope: &str,
        workspace: WorkspaceId,
        holders: &[Grantee],
    ) -> impl Iterator<Item = &CustomRole> {
        self.roles.iter().filter(move |role| {
            let is_held = holders.iter().any(|holder| role.holders.contains(holder));
            role.workspace == workspace && role.scope == scope && is_held
        })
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
