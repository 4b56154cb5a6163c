//! The writes that go in batches, as the columns that their statements take.

use std::collections::BTreeMap;

use backstitch_core::Name;

use super::lease::Owner;
use super::writer::{Values, Write};
use crate::encoding::{Encoded, EncodedChange, signed};
use crate::{Claim, NewRun, RunKey};

/// A column for each expression, with an element for each row.
macro_rules! columns {
    ($rows:expr, |$row:pat_param| [$($value:expr),+ $(,)?]) => {{
        let columns: Values<'_> = vec![$(Box::new($rows.iter().map(|$row| $value).collect::<Vec<_>>())),+];
        columns
    }};
}

/// Gives how long the journal was, or null if the claim is stale.
pub struct Appending(pub Claim, pub Encoded);

impl Write for Appending {
    const SQL: &str = "SELECT unnest(append_all(
        $1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, $20, $21, $22))";
    const MAY_SHARE_TARGET: bool = false;

    fn target(&self) -> impl Ord {
        self.0.run
    }

    fn bytes(&self) -> usize {
        self.1.bytes()
    }

    fn columns<'a>(batch: &[&'a Self]) -> Values<'a> {
        let mut columns = columns!(batch, |Self(claim, _)| [claim.run, claim.epoch]);
        columns.extend(append_columns(batch.iter().map(|Self(_, append)| append)));
        columns
    }
}

/// Gives what `create_run` does.
pub struct Creating {
    pub run: NewRun,
    pub owner: Owner,
    pub first: Encoded,
}

impl Write for Creating {
    const SQL: &str = "
        WITH created AS MATERIALIZED (
            SELECT * FROM create_all($1, $2, $3, $4, $5, $6, $7, $8, $12, $13)
                WITH ORDINALITY AS created (run_key, outcome, number))
        SELECT run_key, outcome, (
            SELECT cardinality(append_all(
                array_agg(CASE WHEN outcome = 'new' THEN run_key END ORDER BY number), array_agg(1::bigint),
                $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, $20, $21, $22, $23, $24, $25, $26, $27, $28))
            FROM created)
        FROM created ORDER BY number";
    const MAY_SHARE_TARGET: bool = false;

    fn target(&self) -> impl Ord {
        (&self.run.tenant, &self.run.id)
    }

    fn bytes(&self) -> usize {
        self.run.header.len() + self.first.bytes()
    }

    fn columns<'a>(batch: &[&'a Self]) -> Values<'a> {
        let mut columns = columns!(batch, |new| [
            &*new.run.tenant,
            &*new.run.id,
            new.run.is_generated,
            &*new.run.workflow,
            &*new.run.pin.document.digest,
            new.run.parent,
            &*new.run.header,
            new.owner,
        ]);
        columns.extend(append_columns(batch.iter().map(|new| &new.first)));
        columns
    }
}

/// Gives the new epoch, or null if the run is another's.
pub struct Claiming(pub RunKey, pub Owner);

impl Write for Claiming {
    const SQL: &str =
        "SELECT claim(run, owner) FROM unnest($1::bigint[], $2::bigint[]) AS given (run, owner)";

    fn target(&self) -> impl Ord {
        self.0
    }

    fn bytes(&self) -> usize {
        0
    }

    fn columns<'a>(batch: &[&'a Self]) -> Values<'a> {
        columns!(batch, |claiming| [claiming.0, claiming.1])
    }
}

pub struct Noting {
    pub claim: Claim,
    pub step: String,
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

impl Write for Noting {
    const SQL: &str = "
        SELECT save_note(run, epoch, step, name, value)
        FROM unnest($1::bigint[], $2::bigint[], $3::text[], $4::bytea[], $5::bytea[]) AS given (run, epoch, step, name, value)";

    fn target(&self) -> impl Ord {
        self.claim.run
    }

    fn bytes(&self) -> usize {
        self.value.len()
    }

    fn columns<'a>(batch: &[&'a Self]) -> Values<'a> {
        columns!(batch, |note| [
            note.claim.run,
            note.claim.epoch,
            &*note.step,
            &*note.name,
            &*note.value
        ])
    }
}

/// The arguments of `append_all` that follow the claims.
fn append_columns<'a>(appends: impl Iterator<Item = &'a Encoded>) -> Values<'a> {
    let appends: Vec<_> = appends.collect();
    let (mut chunks, mut unlistened, mut answers) = (Vec::new(), Vec::new(), Vec::new());
    // Only the last change to each entry of the undo log counts.
    let mut entries: BTreeMap<_, Option<(&Name, &String)>> = BTreeMap::new();
    for (write, append) in (1_i32..).zip(&appends) {
        chunks.extend(append.chunks.iter().map(|chunk| (write, chunk)));
        answers.extend(append.answers.iter().map(|answer| (write, answer)));
        for change in &append.changes {
            match change {
                EncodedChange::AddEffect {
                    position,
                    zones,
                    effect,
                } => _ = entries.insert((write, *position), Some((zones, effect))),
                EncodedChange::RemoveEffect(position) => {
                    _ = entries.insert((write, *position), None)
                }
                EncodedChange::Unlisten(id) => unlistened.push((write, id.as_bytes())),
            }
        }
    }
    let groups = [
        columns!(appends, |append| [
            signed(append.from),
            signed(append.from + append.count),
            append.journal_bytes() as i64,
            append.report.as_ref().map(|(status, _)| status.as_str()),
            append.time,
            append.report.as_ref().map(|(_, report)| report),
            append.release.is_some(),
            append.release.and_then(|release| release.due).map(signed),
        ]),
        columns!(chunks, |row| [row.0, row.1.upto, &row.1.lines]),
        columns!(entries, |row| [
            row.0.0,
            row.0.1,
            row.1.map(|(zones, _)| &**zones),
            row.1.map(|(_, effect)| effect),
        ]),
        columns!(unlistened, |row| [row.0, row.1]),
        columns!(answers, |row| [
            row.0,
            row.1.0,
            row.1.1.as_ref().map(String::as_bytes)
        ]),
    ];
    groups.into_iter().flatten().collect()
}
