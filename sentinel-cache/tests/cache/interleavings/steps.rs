//! What can happen in a run, and how often.

use proptest::{
    prelude::*,
    sample::{Index, select},
};
use sentinel_core::{Action, Visibility};

pub(crate) const READERS: usize = 7;
pub(crate) const DOCUMENTS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Question {
    Can(usize),
    /// One `check` of every document.
    CheckAll,
    List(Option<u32>),
    CheckAction,
    Actions,
}

pub(crate) const QUESTIONS: [Question; 8] = [
    Question::List(None),
    Question::List(Some(2)),
    Question::Can(0),
    Question::Can(1),
    Question::Can(2),
    Question::CheckAll,
    Question::CheckAction,
    Question::Actions,
];

#[derive(Clone, Copy, Debug)]
pub(crate) enum Write {
    Register {
        elsewhere: bool,
        visibility: Visibility,
    },
    Deregister,
    Share {
        by: Writer,
        group: bool,
        permission: Action,
    },
    Unshare {
        /// `None` is the service.
        by: Option<Writer>,
        group: bool,
    },
    /// By a user, or by the service.
    Set(Option<Writer>, Visibility),
}

/// Each tries any document, also one of the other's workspace.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Writer {
    Author,
    Outsider,
}

impl Write {
    /// Whose token it is made with.
    pub(crate) fn writer(self) -> Option<Writer> {
        match self {
            Self::Share { by, .. } => Some(by),
            Self::Unshare { by, .. } | Self::Set(by, _) => by,
            Self::Register { .. } | Self::Deregister => None,
        }
    }

    pub(crate) fn visibility(self) -> Option<Visibility> {
        match self {
            Self::Register { visibility, .. } | Self::Set(_, visibility) => Some(visibility),
            _ => None,
        }
    }
}

/// A change that no instance is told of.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Hidden {
    Write(Write, usize),
    /// Gives the custom role to everyone in the workspace, or takes it away.
    ToggleRole,
    Revoke(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Trouble {
    None,
    Fail,
    FailReply,
    Forbid,
    Hold,
    HoldReply,
    Delay,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    Ask {
        reader: usize,
        question: Question,
        is_fresh: bool,
        trouble: Trouble,
    },
    /// Every reader asks every instance every question, starting at this one.
    AskEverything(usize),
    Write(Write, usize, Trouble),
    /// The outsider makes thousands of writes, which find nothing.
    Flood,
    Hidden(Hidden),
    /// Opens a call's gate, and polls it.
    Release(Index),
    Poll(Index),
    Cancel(Index),
    /// Applies the last failed or cancelled write, if it is not too late.
    LandLate,
    Advance(u64),
    SwitchInstance,
}

/// Two runs in three have changes behind the cache's back.
pub(crate) fn steps() -> impl Strategy<Value = Vec<Step>> {
    let scene = prop_oneof![
        300 => step().prop_map(|step| vec![step]),
        30 => (change(), fresh_read(), any::<bool>()).prop_map(stale_scene),
        // It is rare because it is slow.
        1 => Just(vec![Step::AskEverything(0), Step::Flood, Step::AskEverything(0)]),
    ];
    let scenes = prop::collection::vec(scene, 1..45);

    (scenes, prop::bool::weighted(0.67)).prop_map(|(scenes, has_hidden)| {
        let steps = scenes.into_iter().flatten();
        Vec::from_iter(steps.filter(|step| has_hidden || !matches!(step, Step::Hidden(_))))
    })
}

/// A change to a full cache, and then every question. Single steps seldom line up like this.
fn stale_scene((change, fresh, is_fresh): (Step, Step, bool)) -> Vec<Step> {
    let everything = Step::AskEverything(0);

    match is_fresh || matches!(change, Step::Hidden(_)) {
        true => vec![everything, change, fresh, everything],
        false => vec![everything, change, everything],
    }
}

fn change() -> impl Strategy<Value = Step> {
    let revocation = Write::Unshare {
        by: Some(Writer::Author),
        group: false,
    };

    prop_oneof![
        3 => hidden().prop_map(Step::Hidden),
        1 => Just(Step::Hidden(Hidden::Write(revocation, 0))),
        1 => Just(Step::Write(revocation, 0, Trouble::None)),
        2 => (write(), 0..DOCUMENTS, select(&[Trouble::None, Trouble::FailReply]))
            .prop_map(|(write, at, trouble)| Step::Write(write, at, trouble)),
    ]
}

fn fresh_read() -> impl Strategy<Value = Step> {
    (0..READERS, select(&QUESTIONS)).prop_map(|(reader, question)| Step::Ask {
        reader,
        question,
        is_fresh: true,
        trouble: Trouble::None,
    })
}

fn hidden() -> impl Strategy<Value = Hidden> {
    prop_oneof![
        12 => (write(), 0..DOCUMENTS).prop_map(|(write, at)| Hidden::Write(write, at)),
        5 => Just(Hidden::ToggleRole),
        1 => (0..READERS).prop_map(Hidden::Revoke),
    ]
}

fn step() -> impl Strategy<Value = Step> {
    use Trouble::*;

    let read_trouble = select(&[None, None, None, Fail, Hold, HoldReply, HoldReply, Delay]);
    // A write that fails keeps some lists out of the cache for a while, so few do.
    let write_trouble = prop_oneof![
        12 => select(&[None, None, None, Hold, HoldReply]),
        3 => select(&[Fail, FailReply, Forbid]),
    ];
    let ask = (
        0..READERS,
        select(&QUESTIONS),
        prop::bool::weighted(0.35),
        read_trouble,
    );

    prop_oneof![
        12 => ask.prop_map(|(reader, question, is_fresh, trouble)| {
            Step::Ask { reader, question, is_fresh, trouble }
        }),
        5 => fresh_read(),
        3 => (0..QUESTIONS.len()).prop_map(Step::AskEverything),
        8 => (write(), 0..DOCUMENTS, write_trouble).prop_map(|(w, at, t)| Step::Write(w, at, t)),
        5 => hidden().prop_map(Step::Hidden),
        8 => any::<Index>().prop_map(Step::Release),
        1 => any::<Index>().prop_map(Step::Poll),
        1 => any::<Index>().prop_map(Step::Cancel),
        1 => Just(Step::LandLate),
        2 => select(&[1, 10, 29, 31, 70]).prop_map(Step::Advance),
        3 => Just(Step::SwitchInstance),
    ]
}

fn write() -> impl Strategy<Value = Write> {
    use Visibility::*;

    let visibility = || select(&[Private, Private, Workspace, Public]);
    let writer = || select(&[Writer::Author, Writer::Author, Writer::Outsider]);
    let writer_or_service = || prop::option::weighted(0.8, writer());

    prop_oneof![
        3 => (prop::bool::weighted(0.2), visibility())
            .prop_map(|(elsewhere, visibility)| Write::Register { elsewhere, visibility }),
        1 => Just(Write::Deregister),
        3 => (writer(), any::<bool>(), select(&[Action::View, Action::Edit]))
            .prop_map(|(by, group, permission)| Write::Share { by, group, permission }),
        3 => (writer_or_service(), prop::bool::weighted(0.3))
            .prop_map(|(by, group)| Write::Unshare { by, group }),
        3 => (writer_or_service(), visibility()).prop_map(|(by, to)| Write::Set(by, to)),
    ]
}
