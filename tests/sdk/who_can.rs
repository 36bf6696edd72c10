//! Who has access to a resource.

use fastrand::Rng;
use futures_util::{future::join, poll};
use sentinel_auth::*;
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, MockUser, Operation, ServerVersion};

use crate::support::{Setup, client};

const ROLES: [Role; 6] = [
    Role::Viewer,
    Role::Viewer,
    Role::Editor,
    Role::Editor,
    Role::Admin,
    Role::Owner,
];

async fn caller(mock: &MockBackend, user: &MockUser, is_authz: bool) -> Caller {
    let credentials = match is_authz {
        true => Credentials::new(user.provider_token(), Some(user.authz_token("docs"))),
        false => Credentials::new(user.token(), None),
    };
    let sentinel = Sentinel::in_process(mock.clone()).build().unwrap();
    sentinel.authenticate(&credentials).await.unwrap()
}

/// A resource with shares, in a workspace that people and groups have since left. It gives the
/// resource, and the members in the order they joined.
async fn random_workspace(mock: &MockBackend, slug: &str, rng: &mut Rng) -> (Uuid, Vec<MockUser>) {
    let workspace = mock.workspace(slug);
    let member = |number| workspace.member(&format!("User {number}"), ROLES[rng.usize(..6)]);
    let mut members = Vec::from_iter((0..8).map(member));

    let group = |number| {
        let some = Vec::from_iter(members.iter().filter(|_| rng.u8(..3) == 0));
        workspace.group(&format!("Group {number}"), &some)
    };
    let groups = Vec::from_iter((0..4).map(group));

    let owner = &members[rng.usize(..members.len())];
    let visibility = match rng.u8(..6) {
        0 => Visibility::Public,
        1 | 2 => Visibility::Workspace,
        _ => Visibility::Private,
    };
    let id = owner.resource("row", visibility);

    let mut grantees = Vec::from_iter(members.iter().map(Grantee::from));
    grantees.extend(groups.iter().copied().map(Grantee::Group));
    rng.shuffle(&mut grantees);
    for &grantee in &grantees[..rng.usize(..9)] {
        let permission = [Action::View, Action::Edit][rng.usize(..2)];
        let token = owner.token();
        let sharing = mock.share(&token, "row", id, grantee, permission);
        sharing.await.unwrap();
    }

    if rng.bool() {
        workspace.remove(&members.remove(rng.usize(..members.len())));
    }
    if rng.bool() {
        workspace.delete_group(groups[0]);
    }
    (id, members)
}

/// What a member's own checks say: the most that they may do, and why.
async fn own_access(member: &Caller, id: Uuid) -> Option<(UserId, Action, Rule)> {
    for action in [Action::Edit, Action::View] {
        if member.can("row", id, action).await.unwrap() {
            let why = member.explain("row", id, action).await.unwrap();
            return Some((member.user_id(), action, why.rule.unwrap()));
        }
    }
    None
}

fn summary(people: Vec<MemberAccess>) -> Vec<(UserId, Action, Rule)> {
    let row = |access: MemberAccess| (access.member.user_id, access.action, access.rule);
    people.into_iter().map(row).collect()
}

#[tokio::test]
async fn who_can_says_what_each_members_own_can_does() {
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let mock = MockBackend::new();
        mock.allow_public();
        mock.set_version([ServerVersion::V1_1, ServerVersion::V2_2][rng.usize(..2)]);
        let is_authz = rng.bool();

        let (ours, members) = random_workspace(&mock, "acme", rng).await;
        let (foreign, _) = random_workspace(&mock, "other", rng).await;
        let mut callers = Vec::new();
        for member in &members {
            callers.push(caller(&mock, member, is_authz).await);
        }

        for id in [ours, foreign, Uuid::nil()] {
            let mut expected = Vec::new();
            for member in &callers {
                expected.extend(own_access(member, id).await);
            }

            for asker in &callers {
                let may_view = expected.iter().any(|(user, ..)| *user == asker.user_id());
                let due = may_view.then(|| expected.clone()).ok_or(403);

                let answer = asker.who_can("row", id).await.map(summary);
                let answer = answer.map_err(|error| error.response_status());
                assert_eq!(answer, due, "seed {seed}");
            }
        }
    }
}

/// A private resource of the user's, which `count` groups of one new member each may view.
async fn shared_with_groups<Server>(s: &Setup<(), Server>, count: usize) -> (Uuid, Vec<GroupId>) {
    let id = s.user.resource("row", Visibility::Private);

    let mut groups = Vec::new();
    for number in 0..count {
        let member = s.acme.member(&format!("User {number}"), Role::Viewer);
        let group = s.acme.group(&format!("Group {number}"), &[&member]);
        let sharing = s
            .mock
            .share(&s.token, "row", id, group.into(), Action::View);
        sharing.await.unwrap();
        groups.push(group);
    }
    (id, groups)
}

#[tokio::test]
async fn a_group_that_is_deleted_meanwhile_gives_nobody_access() {
    let s = Setup::new(Role::Editor);
    let (id, groups) = shared_with_groups(&s, 2).await;
    let caller = caller(&s.mock, &s.user, false).await;
    let gate = Gate::new();
    let hold = Fault::HoldReply(gate.clone());
    s.mock.on_next(Operation::GetResourceAcl, hold);

    let delete = async {
        gate.reached_by(1).await;
        s.acme.delete_group(groups[0]);
        gate.open();
    };
    let (people, ()) = join(caller.who_can("row", id), delete).await;

    let rules = Vec::from_iter(people.unwrap().iter().map(|access| access.rule));
    assert_eq!(rules, [Rule::Owner, Rule::Share(groups[1].into())]);
}

#[tokio::test]
async fn any_read_that_fails_is_an_error_and_no_shorter_list() {
    let s = Setup::new(Role::Editor);
    let (id, _) = shared_with_groups(&s, 2).await;
    let caller = caller(&s.mock, &s.user, false).await;

    for operation in [
        Operation::Check,
        Operation::GetResourceAcl,
        Operation::SearchWorkspaceMembers,
        Operation::GetGroupMembers,
    ] {
        let outage = Fault::Fail(Error::timeout("slow"));
        s.mock.on_next(operation, outage);

        let outcome = caller.who_can("row", id).await;
        assert!(
            matches!(outcome, Err(Error::Timeout { .. })),
            "{operation:?}"
        );
    }
}

#[tokio::test]
async fn the_members_and_eight_groups_are_read_at_once() {
    let s = Setup::new(Role::Editor);
    let (id, _) = shared_with_groups(&s, 60).await;
    let caller = caller(&s.mock, &s.user, false).await;
    let reads = [
        Operation::SearchWorkspaceMembers,
        Operation::GetGroupMembers,
    ];
    let counts = || reads.map(|read| s.mock.call_count(read));
    let gate = Gate::new();
    for read in reads {
        s.mock.on_every(read, Fault::Hold(gate.clone()));
    }

    let mut asking = Box::pin(caller.who_can("row", id));
    for _ in 0..20 {
        assert!(poll!(&mut asking).is_pending());
        tokio::task::yield_now().await;
    }
    assert_eq!(counts(), [1, 8]);

    gate.open();
    assert_eq!(asking.await.unwrap().len(), 61);
    assert_eq!(counts(), [1, 60]);
}

#[tokio::test]
async fn a_group_whose_share_adds_nothing_is_not_read() {
    let s = Setup::new(Role::Editor);
    let (id, groups) = shared_with_groups(&s, 5).await;
    let caller = caller(&s.mock, &s.user, false).await;
    let opening = caller.update_visibility("row", id, Visibility::Workspace);
    opening.await.unwrap();
    let sharing = caller.share("row", id, groups[0].into(), Action::Edit);
    sharing.await.unwrap();

    assert_eq!(caller.who_can("row", id).await.unwrap().len(), 6);
    assert_eq!(s.mock.call_count(Operation::GetGroupMembers), 1);
}

#[tokio::test]
async fn more_groups_than_the_server_lets_a_user_read_fail_for_that_user_alone() -> Result<()> {
    let mock = MockBackend::new();
    let server = MockServer::builder(&mock).real_limits(true).start().await;
    let s = Setup::on(mock, server.unwrap(), Role::Editor);
    let (crowded, _) = shared_with_groups(&s, 100).await;
    let (usual, _) = shared_with_groups(&s, 3).await;
    let sentinel = client(&s.server, &s.mock).build()?;
    let author = sentinel.caller(&s.token).await?;
    let admin = s.acme.member("Admin", Role::Admin).token();
    let admin = sentinel.caller(&admin).await?;

    let outcome = author.who_can("row", crowded).await;

    assert!(matches!(outcome, Err(Error::RateLimited { .. })));
    assert_eq!(admin.who_can("row", usual).await?.len(), 5);
    Ok(())
}

#[tokio::test]
async fn a_deactivated_member_is_listed_with_the_access_that_they_would_get_back() {
    let s = Setup::new(Role::Editor);
    let id = s.user.resource("row", Visibility::Workspace);
    let absent = s.acme.member("Absent", Role::Viewer);
    absent.deactivate();

    let caller = caller(&s.mock, &s.user, false).await;
    let people = summary(caller.who_can("row", id).await.unwrap());

    let rule = Rule::Visibility(Visibility::Workspace);
    assert_eq!(people[1], (absent.id(), Action::View, rule));
}

/// Denies everything to one user.
struct Ban(UserId);

#[async_trait]
impl Decorator for Ban {
    async fn check(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        let mut results = next.check(token, checks).await?;

        for result in &mut results {
            result.allowed &= token.unverified_user() != Some(self.0);
        }
        Ok(results)
    }
}

#[tokio::test]
async fn a_decorator_judges_the_caller_and_not_the_members() -> Result<()> {
    let s = Setup::new(Role::Editor);
    let id = s.user.resource("row", Visibility::Workspace);
    let banned = s.acme.member("Banned", Role::Viewer);
    let sentinel = Sentinel::in_process(s.mock.clone()).decorate(Ban(banned.id()));
    let sentinel = sentinel.build()?;
    let ask = async |token| sentinel.caller(&token).await?.who_can("row", id).await;

    let refusal = ask(banned.token()).await;
    assert!(matches!(refusal, Err(Error::Forbidden { .. })));
    assert_eq!(s.mock.call_count(Operation::GetResourceAcl), 0);

    assert_eq!(ask(s.user.token()).await?[1].member.user_id, banned.id());
    Ok(())
}
