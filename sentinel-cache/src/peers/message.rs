//! The format on the channel. Releases run side by side, so version 1 must stay readable.

use std::time::Duration;

use sentinel_core::{Uuid, WorkspaceId};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::{
    invalidation::{Change, Write},
    options::YEAR,
};

const VERSION: u32 = 1;

/// Far more than any message of ours. Parsing one takes up to a hundred times its size.
const MAX_BYTES: usize = 16 * 1024;

/// What one instance asks of the others.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Notice {
    pub(super) change: Change,
    pub(super) hold: Option<Instant>,
}

impl Notice {
    /// One notice that does all that these do, and more. `None` if there are none.
    pub(super) fn covering(notices: &[Self]) -> Option<Self> {
        let hold = notices.iter().map(|notice| notice.hold).max()?;
        Some(Self {
            change: Change::Everything,
            hold,
        })
    }
}

/// What a message means to the instance that hears it.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Heard {
    Notice(Notice),
    /// Our own probe with this number.
    OwnProbe(u64),
    /// Our own notice, or another instance's probe or fresh answer.
    Nothing,
}

#[derive(Serialize, Deserialize)]
struct Message {
    version: u32,
    from: Option<Uuid>,
    #[serde(flatten)]
    target: Target,
    #[serde(default)]
    hold_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    probe: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "drop", rename_all = "lowercase")]
enum Target {
    Resource {
        resource_type: String,
        resource_id: Uuid,
        /// A [`Write`]. It is read apart, so that a kind from a later release spoils nothing else.
        #[serde(skip_serializing_if = "Option::is_none")]
        write: Option<Value>,
        /// A release that does not know this drops the lists of other workspaces too.
        #[serde(skip_serializing_if = "Option::is_none")]
        lists_in: Option<WorkspaceId>,
    },
    /// The hash is written like a UUID, which has the same 128 bits.
    Token { fingerprint: Uuid },
    Everything {
        /// An instance of release 0.1 sets this when a fresh answer differs from a kept one.
        #[serde(skip_serializing)]
        only: Option<Value>,
    },
}

pub(super) fn encode(from: Uuid, notice: &Notice) -> String {
    let target = match &notice.change {
        Change::Resource {
            resource_type,
            id,
            write,
            lists_in,
        } => Target::Resource {
            resource_type: resource_type.to_string(),
            resource_id: *id,
            write: (*write != Write::Unknown).then(|| json!(write)),
            lists_in: *lists_in,
        },
        Change::Token(token) => Target::Token {
            fingerprint: Uuid::from_bytes(*token),
        },
        Change::Everything => Target::Everything { only: None },
    };

    // Rounded up, so that no instance ends the hold early.
    let hold = notice
        .hold
        .map_or(Duration::ZERO, |until| until - Instant::now());
    let hold_ms = hold.as_nanos().div_ceil(1_000_000);
    let hold_ms = hold_ms.try_into().unwrap_or(u64::MAX);

    let message = Message {
        version: VERSION,
        from: Some(from),
        target,
        hold_ms,
        probe: None,
    };
    serde_json::to_string(&message).expect("a message is plain JSON")
}

/// A message that its sender only wants to hear again.
///
/// To a release that knows no probes, it asks to drop a token that nobody has.
pub(super) fn encode_probe(from: Uuid, number: u64) -> String {
    let message = Message {
        version: VERSION,
        from: Some(from),
        target: Target::Token {
            fingerprint: Uuid::nil(),
        },
        hold_ms: 0,
        probe: Some(number),
    };
    serde_json::to_string(&message).expect("a message is plain JSON")
}

/// What a message means to the instance `us`. One that is unreadable asks to drop everything.
pub(super) fn decode(us: Uuid, payload: &[u8]) -> Heard {
    let readable = Some(payload).filter(|payload| payload.len() <= MAX_BYTES);
    let message = readable.and_then(|payload| serde_json::from_slice::<Message>(payload).ok());
    let Some(message) = message.filter(|message| message.version == VERSION) else {
        tracing::warn!("an unreadable message on the Redis channel clears the cache");
        return Heard::Notice(Notice {
            change: Change::Everything,
            hold: None,
        });
    };

    if message.from == Some(us) {
        return message.probe.map_or(Heard::Nothing, Heard::OwnProbe);
    }

    let change = match message.target {
        Target::Resource {
            resource_type,
            resource_id,
            write,
            lists_in,
        } => Change::Resource {
            resource_type: resource_type.into(),
            id: resource_id,
            write: write
                .and_then(|write| Write::deserialize(write).ok())
                .unwrap_or(Write::Unknown),
            lists_in,
        },
        Target::Token { fingerprint } if fingerprint.is_nil() => return Heard::Nothing,
        Target::Token { fingerprint } => Change::Token(fingerprint.into_bytes()),
        // A fresh answer voids nobody else's. A message with no sender is an operator's, and counts.
        Target::Everything { only: Some(_) } if message.from.is_some() => return Heard::Nothing,
        Target::Everything { .. } => Change::Everything,
    };

    let hold = Duration::from_millis(message.hold_ms).min(YEAR);
    let hold = (!hold.is_zero()).then(|| Instant::now() + hold);
    Heard::Notice(Notice { change, hold })
}

#[cfg(test)]
mod tests {
    use super::*;

    const US: Uuid = Uuid::from_u128(1);
    const THEM: Uuid = Uuid::from_u128(2);

    #[tokio::test(start_paused = true)]
    async fn format_1_is_written_and_read_as_documented() {
        let hold = Some(Instant::now() + Duration::from_secs(30));
        let ones = "11111111-1111-1111-1111-111111111111";
        for (notice, fields) in [
            (
                Notice {
                    change: Change::Resource {
                        resource_type: "doc".into(),
                        id: ones.parse().unwrap(),
                        write: Write::Unknown,
                        lists_in: None,
                    },
                    hold,
                },
                format!(
                    r#""drop":"resource","resource_type":"doc","resource_id":"{ones}","hold_ms":30000"#
                ),
            ),
            (
                Notice {
                    change: Change::Token([0x11; 16]),
                    hold: None,
                },
                format!(r#""drop":"token","fingerprint":"{ones}","hold_ms":0"#),
            ),
            (
                Notice {
                    change: Change::Everything,
                    hold: None,
                },
                r#""drop":"everything","hold_ms":0"#.into(),
            ),
        ] {
            let text = format!(r#"{{"version":1,"from":"{THEM}",{fields}}}"#);
            assert_eq!(encode(THEM, &notice), text);
            assert_eq!(decode(US, text.as_bytes()), Heard::Notice(notice));
            assert_eq!(decode(THEM, text.as_bytes()), Heard::Nothing);
        }
    }

    /// What the first releases make of a message. They drop the resource and all its type's lists.
    #[derive(Debug, Deserialize)]
    struct ReleasedMessage {
        version: u32,
        #[serde(flatten)]
        target: ReleasedTarget,
    }

    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(tag = "drop", rename_all = "lowercase")]
    enum ReleasedTarget {
        Resource {
            resource_type: String,
            resource_id: Uuid,
        },
        Everything,
    }

    #[test]
    fn a_narrowed_everything_drops_nothing_from_an_instance_and_all_from_an_operator() {
        for only in [
            json!({ "resource_type": "doc" }),
            json!({ "actions_in": US }),
        ] {
            let mut text = json!({
                "version": 1, "from": THEM, "drop": "everything", "hold_ms": 0, "only": only,
            });
            assert_eq!(decode(US, text.to_string().as_bytes()), Heard::Nothing);

            text.as_object_mut().unwrap().remove("from");
            let everything = Notice {
                change: Change::Everything,
                hold: None,
            };
            let heard = decode(US, text.to_string().as_bytes());
            assert_eq!(heard, Heard::Notice(everything));
        }
    }

    fn notice_of(write: Write) -> Notice {
        let change = Change::Resource {
            resource_type: "doc".into(),
            id: US,
            write,
            lists_in: None,
        };
        Notice { change, hold: None }
    }

    #[test]
    fn a_described_write_reaches_new_instances_and_released_ones_read_past_it() {
        let grantee = sentinel_core::Grantee::User(US.into());
        let (workspace, visibility) = (THEM.into(), sentinel_core::Visibility::Private);
        let whom = json!({ "grantee_type": "user", "grantee_id": US });

        for (write, described) in [
            (
                Write::Registered {
                    workspace,
                    owner: Some(US.into()),
                    visibility,
                    has_shares: false,
                },
                json!({ "kind": "registered", "workspace": THEM, "owner": US, "visibility": "private" }),
            ),
            (
                Write::Shared {
                    workspace: Some(workspace),
                    grantee,
                },
                json!({ "kind": "shared", "workspace": THEM, "grantee": whom }),
            ),
            (
                Write::Unshared { grantee },
                json!({ "kind": "unshared", "grantee": whom }),
            ),
            (
                Write::VisibilitySet {
                    workspace: Some(workspace),
                    visibility,
                },
                json!({ "kind": "visibility_set", "workspace": THEM, "visibility": "private" }),
            ),
            (Write::Deregistered, json!({ "kind": "deregistered" })),
            (Write::NotFound, json!({ "kind": "refused" })),
        ] {
            let text = encode(THEM, &notice_of(write));
            assert_eq!(
                serde_json::from_str::<Value>(&text).unwrap()["write"],
                described
            );
            assert_eq!(decode(US, text.as_bytes()), Heard::Notice(notice_of(write)));

            let released: ReleasedMessage = serde_json::from_str(&text).unwrap();
            let resource = ReleasedTarget::Resource {
                resource_type: "doc".into(),
                resource_id: US,
            };
            assert_eq!((released.version, released.target), (1, resource));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_users_write_is_the_message_of_release_0_1_with_one_more_field() {
        let notice = |lists_in| Notice {
            change: Change::Resource {
                resource_type: "doc".into(),
                id: US,
                write: Write::VisibilitySet {
                    workspace: None,
                    visibility: sentinel_core::Visibility::Workspace,
                },
                lists_in,
            },
            hold: Some(Instant::now() + Duration::from_secs(30)),
        };
        let released = json!({
            "version": 1, "from": THEM, "drop": "resource", "resource_type": "doc",
            "resource_id": US, "hold_ms": 30000,
            "write": { "kind": "visibility_set", "workspace": null, "visibility": "workspace" },
        });
        let mut ours = released.clone();
        ours["lists_in"] = json!(THEM);

        for (message, lists_in) in [(released, None), (ours, Some(THEM.into()))] {
            let text = encode(THEM, &notice(lists_in));
            assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), message);
            assert_eq!(decode(US, text.as_bytes()), Heard::Notice(notice(lists_in)));
            serde_json::from_str::<ReleasedMessage>(&text).unwrap();
        }
    }

    #[test]
    fn a_write_that_is_not_described_or_not_understood_can_change_every_list() {
        let start =
            format!(r#""version":1,"drop":"resource","resource_type":"doc","resource_id":"{US}""#);

        for rest in [
            "",
            r#","write":{"kind":"moved"}"#,
            r#","write":{"kind":"shared"}"#,
            r#","write":7"#,
        ] {
            let heard = decode(US, format!("{{{start}{rest}}}").as_bytes());
            assert_eq!(heard, Heard::Notice(notice_of(Write::Unknown)), "{rest}");
        }
    }

    #[test]
    fn what_cannot_be_read_drops_everything() {
        let newer = format!(r#"{{"version":2,"drop":"token","fingerprint":"{US}"}}"#);
        let long = newer.replace(":2,", &format!(":1,{}", " ".repeat(MAX_BYTES)));
        for payload in [
            long.as_bytes(),
            b"",
            &b"\xff"[..],
            br#"{"version":1,"drop":"group"}"#,
            newer.as_bytes(),
        ] {
            let everything = Notice {
                change: Change::Everything,
                hold: None,
            };
            assert_eq!(decode(US, payload), Heard::Notice(everything));
        }
    }
}
