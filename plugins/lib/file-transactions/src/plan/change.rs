//! One change that a plan makes.

use backstitch_sdk::Result;
use serde::{Deserialize, Serialize};

use crate::Path;
use crate::fs::Time;
use crate::node::{Content, Node, Source};

#[derive(Clone, Serialize, Deserialize)]
pub enum Change {
    Set {
        path: Path,
        before: Node,
        after: Node,
        in_place: bool,
    },
    /// `moved` is the fingerprint of what moves.
    Rename {
        from: Path,
        to: Path,
        moved: String,
        replaced: Node,
    },
    Touch {
        path: Path,
        before: Time,
        after: Time,
    },
}

impl Change {
    pub fn paths(&self) -> Vec<&Path> {
        match self {
            Self::Set { path, .. } | Self::Touch { path, .. } => vec![path],
            Self::Rename { from, to, .. } => vec![from, to],
        }
    }

    /// The path that it changes, or that something moves to.
    pub fn path(&self) -> &Path {
        match self {
            Self::Set { path, .. } | Self::Touch { path, .. } | Self::Rename { to: path, .. } => {
                path
            }
        }
    }

    /// The [marks](Node::mark) of what that path holds before and after, unless it is a touch.
    pub fn marks(&self) -> Option<(String, String)> {
        match self {
            Self::Set { before, after, .. } => Some((before.mark(), after.mark())),
            Self::Rename {
                replaced, moved, ..
            } => Some((replaced.mark(), moved.clone())),
            Self::Touch { .. } => None,
        }
    }

    /// Whether it had been made when its path had these marks.
    pub fn was_made(&self, seen: &[String]) -> Result<bool> {
        let is_seen = self.marks().is_some_and(|(_, after)| seen.contains(&after));
        Ok(is_seen && self.source_is_gone()? != Some(false))
    }

    /// Whether it had been reverted when its path had these marks.
    pub fn was_reverted(&self, seen: &[String]) -> Result<bool> {
        let is_seen = self
            .marks()
            .is_some_and(|(before, _)| seen.contains(&before));
        Ok(is_seen && self.source_is_gone()? != Some(true))
    }

    /// A file that moves onto an equal one leaves the marks as they were, so only its old place
    /// tells. `None` for any other change.
    fn source_is_gone(&self) -> Result<Option<bool>> {
        match self {
            Self::Rename {
                from,
                moved,
                replaced,
                ..
            } if replaced.mark() == *moved => Ok(Some(from.try_stat()?.is_none())),
            _ => Ok(None),
        }
    }

    /// What this change replaces or removes, and where.
    pub fn replaced(&mut self) -> Option<(&Path, &mut Node)> {
        match self {
            Self::Set { path, before, .. } => Some((path, before)),
            Self::Rename { to, replaced, .. } => Some((to, replaced)),
            Self::Touch { .. } => None,
        }
    }

    /// The file that this change replaces or removes, if its bytes are kept nowhere else.
    pub fn file_to_back_up(&mut self) -> Option<(&Path, &mut Content)> {
        match self.replaced()? {
            (path, Node::File(content)) if matches!(content.source, Source::Nowhere) => {
                Some((path, content))
            }
            _ => None,
        }
    }
}
