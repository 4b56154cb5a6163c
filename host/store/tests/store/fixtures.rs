use std::sync::Arc;

use backstitch_core::Json;
use backstitch_machine::{Addressee, Change, Event, Record, Report, Status};
use backstitch_store::*;

/// A place for runs, which can be opened by any number of owners.
pub trait Backend {
    async fn new() -> Self;
    async fn open(&self) -> Box<dyn Store>;
}

impl Backend for Memory {
    async fn new() -> Self {
        Self::default()
    }

    async fn open(&self) -> Box<dyn Store> {
        Box::new(self.reopen())
    }
}

pub fn blob(name: &str) -> Blob {
    Blob {
        digest: name.into(),
        bytes: name.as_bytes().into(),
    }
}

pub fn new_run(id: &str) -> NewRun {
    NewRun {
        tenant: "acme".into(),
        id: id.into(),
        is_generated: false,
        workflow: "checkout".into(),
        parent: None,
        pin: Arc::new(Pin {
            document: blob("document"),
            plugins: vec![blob("plugin")],
        }),
        header: format!("header {}", fastrand::u64(..)),
    }
}

/// A write with no records that gives the run this status.
pub fn reporting(status: Status) -> Append {
    Append {
        report: Some(Report::new(status)),
        time: 100,
        ..Append::default()
    }
}

pub fn releasing(status: Status) -> Append {
    Append {
        release: Some(Release { due: None }),
        ..reporting(status)
    }
}

pub fn recording(from: u64, values: impl IntoIterator<Item = Json>) -> Append {
    let records = values
        .into_iter()
        .map(|value| Record(7, Event::Payload(Addressee::Sole, value)));
    Append {
        from,
        records: records.collect(),
        ..Append::default()
    }
}

pub fn add_effect(position: u64, zones: &str) -> Change {
    let effect = serde_json::json!({"position": position, "zones": zones, "started": 0, "site": {"path": "a", "key": "k"}, "owed": {"alarm": []}});
    Change::AddEffect(serde_json::from_value(effect).unwrap())
}

pub async fn create(store: &dyn Store, run: NewRun) -> Claim {
    match store
        .create(&run, &reporting(Status::Running))
        .await
        .unwrap()
    {
        Created::New(claim) => claim,
        Created::Taken(_) => panic!("{} is taken", run.id),
    }
}

/// The values that `recording` stored.
pub async fn recorded(store: &dyn Store, run: RunKey) -> Vec<Json> {
    let mut values = Vec::new();
    loop {
        let records = store
            .records(run, values.len() as u64..u64::MAX)
            .await
            .unwrap();
        if records.is_empty() {
            return values;
        }
        values.extend(records.into_iter().map(|record| match record {
            Record(7, Event::Payload(_, value)) => value,
            other => panic!("{other:?}"),
        }));
    }
}
