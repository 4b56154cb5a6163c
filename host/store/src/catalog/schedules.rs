//! How far each deployed workflow's schedule has got.

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::Time;

use crate::Result;

/// The store does not read workflows. Each deployment makes its [`Cursor`] due, and the node that
/// finds it due works out the next tick, if there is one. Withdrawing the workflow removes it.
#[async_trait]
pub trait Schedules: Send + Sync {
    /// The cursors, of any tenant, that owe a run or whose next tick has come at `now`.
    async fn due_schedules(&self, now: Time) -> Result<Vec<Cursor>>;

    /// Moves the cursor to `to`, if it is still at `from`. Of nodes that try together, one succeeds.
    async fn move_schedule(&self, from: &Cursor, to: Position) -> Result<bool>;
}

/// The schedule of one deployed workflow.
#[derive(Clone, Debug, PartialEq)]
pub struct Cursor {
    /// Whose it is.
    pub tenant: Name,
    /// The name that it is deployed under.
    pub workflow: Name,
    /// The pin of its current version.
    pub pin: Name,
    /// How far it has got.
    pub position: Position,
}

/// How far a schedule has got.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Position {
    /// Every tick before this has been dealt with. `None` if there are no more.
    pub next: Option<Time>,
    /// The last tick that was chosen to have a run.
    pub last: Option<Time>,
    /// Whether that run may be yet to start.
    pub is_owed: bool,
}

impl Position {
    /// Where a deployment at `time` leaves the schedule. It is due at once, and keeps a tick that has
    /// come but whose run has not started.
    pub(crate) fn after_deployment(self, time: Time) -> Self {
        Self {
            next: Some(self.next.map_or(time, |next| next.min(time))),
            ..self
        }
    }
}
