//! The unfinished runs in a release's stores: each kind of body, in each state.

use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Owner {
    Command,
    Tenant,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Body {
    List,
    Pages,
    Switch,
    Recurse,
    Group,
    Around,
    Compose,
    Spawn,
    Boundary,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    /// For a payload.
    Waiting,
    /// For the lock that the waiting run holds.
    Queued,
    /// Killed in a call that has had its effect.
    Calling,
    /// For an hour.
    Backoff,
    /// Killed in an undo that has not had its effect.
    Undoing,
    /// On an undo that fails.
    Stuck,
    /// While it waited.
    Cancelled,
    /// By a step.
    Halted,
    /// Cancelled in its rollback.
    Abandoned,
    /// Killed in a `once` call that cannot be compensated.
    Once,
    /// Killed in a `once` call that can.
    Guarded,
}

fn lowercase(variant: impl std::fmt::Debug) -> String {
    format!("{variant:?}").to_lowercase()
}

impl Owner {
    pub fn name(self) -> String {
        lowercase(self)
    }
}

impl Body {
    pub const ALL: [Self; 9] = [
        Self::List,
        Self::Pages,
        Self::Switch,
        Self::Recurse,
        Self::Group,
        Self::Around,
        Self::Compose,
        Self::Spawn,
        Self::Boundary,
    ];

    /// The name of its workflow.
    pub fn name(self) -> String {
        lowercase(self)
    }

    /// What the paths start with, each time that the body runs.
    pub fn scopes(self) -> &'static [&'static str] {
        match self {
            Self::List | Self::Pages | Self::Recurse | Self::Around => {
                &["body[0]/", "body[1]/", "body[2]/"]
            }
            Self::Switch | Self::Group | Self::Compose | Self::Boundary => &["body/"],
            Self::Spawn => &[""],
        }
    }

    /// The path of a step in the scope where the run was left, which is the middle one.
    pub fn path(self, step: &str) -> String {
        let scopes = self.scopes();
        format!("{}{step}", scopes[scopes.len() / 2])
    }

    /// The result of a run in which nothing fails for good.
    pub fn result(self) -> Value {
        match self {
            Self::List | Self::Pages | Self::Around => {
                json!(["body[0]/after", "body[1]/after", "body[2]/after"])
            }
            Self::Switch | Self::Compose | Self::Boundary => json!("body/after"),
            Self::Recurse => json!({"turn": 3}),
            Self::Group => json!({"result": "body/after"}),
            Self::Spawn => json!("last"),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Case {
    pub owner: Owner,
    pub body: Body,
    pub state: State,
}

impl Case {
    /// A run that holds a lock comes before the one that is queued for it.
    pub fn all(owner: Owner, body: Body) -> impl Iterator<Item = Self> {
        use State::*;
        let rarer: &[State] = match body {
            Body::List => &[Halted, Abandoned, Once, Guarded],
            Body::Around => &[Halted, Once, Guarded],
            _ => &[],
        };
        [Waiting, Queued, Calling, Backoff, Undoing, Stuck, Cancelled]
            .into_iter()
            .chain(rarer.iter().copied())
            .map(move |state| Self { owner, body, state })
    }

    /// Also the name of its ledger, and the correlation id that its body waits on.
    pub fn id(self) -> String {
        [self.owner.name(), self.body.name(), lowercase(self.state)].join("-")
    }

    /// The key of its lock.
    pub fn lock(self) -> String {
        let state = match self.state {
            State::Queued => State::Waiting,
            state => state,
        };
        Self { state, ..self }.id()
    }

    /// The status that the release left it in.
    pub fn stored_status(self) -> &'static str {
        match (self.body, self.state) {
            // The run that it spawned is the one that moves.
            (Body::Spawn, State::Calling | State::Backoff) => "halted",
            // Only the body is rolling back.
            (Body::Boundary | Body::Around, State::Undoing) => "running",
            (_, State::Waiting | State::Halted) => "halted",
            (_, State::Queued) => "queued",
            (_, State::Calling | State::Backoff | State::Once | State::Guarded) => "running",
            (_, State::Undoing) => "rolling_back",
            (_, State::Stuck | State::Abandoned) => "stuck",
            (_, State::Cancelled) => "cancelled",
        }
    }
}

/// A grant is stored as an absolute path. These lead to the folder of whichever process opens them.
pub const GRANTS: &str = "--allow-dir ledger=/proc/self/cwd/ledger \
    --allow-dir data=/proc/self/cwd/data --secret WORD=@/proc/self/cwd/word";

/// The words that start a run of this workflow.
pub fn start(owner: Owner, workflow: &str, id: &str, lock: Option<&str>) -> String {
    let lock = lock.map_or(String::new(), |lock| format!("-i lock={lock}"));
    match owner {
        Owner::Command => format!("run {workflow}.yaml {GRANTS} --id {id} -i name={id} {lock}"),
        Owner::Tenant => format!("run {workflow} --id {id} -i name={id} {lock}"),
    }
}

/// The ids of the two runs of `files.yaml`: one to finish, and one to roll back.
pub fn file_runs(owner: Owner) -> [String; 2] {
    ["kept", "undone"].map(|end| format!("{}-files-{end}", owner.name()))
}
