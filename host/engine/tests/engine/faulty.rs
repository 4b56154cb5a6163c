//! A real store, whose writes can be made to go wrong.

use std::ops::Range;
use std::sync::Mutex;

use backstitch_core::Name;
use backstitch_machine::{Effect, Event, Fetch, Record, Refusal, Report, Time};
use backstitch_store::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteFault {
    Fails,
    CommitsAndFails,
    /// Another owner takes the run first.
    Stale,
}

type FaultSchedule = Box<dyn FnMut(usize) -> Option<WriteFault> + Send>;

pub struct FaultyStore {
    inner: Box<dyn Store>,
    /// How many writes there have been, and what befalls each.
    writes: Mutex<(usize, FaultSchedule)>,
}

impl FaultyStore {
    pub fn new(
        inner: impl Store,
        plan: impl FnMut(usize) -> Option<WriteFault> + Send + 'static,
    ) -> Self {
        Self {
            inner: Box::new(inner),
            writes: Mutex::new((0, Box::new(plan))),
        }
    }

    pub fn writes(&self) -> usize {
        self.writes.lock().unwrap().0
    }

    async fn write<T>(
        &self,
        claim: Option<Claim>,
        write: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let fault = {
            let (count, plan) = &mut *self.writes.lock().unwrap();
            *count += 1;
            plan(*count)
        };
        match (fault, claim) {
            (Some(WriteFault::Fails), _) => {}
            (Some(WriteFault::CommitsAndFails), _) => drop(write.await?),
            (Some(WriteFault::Stale), Some(claim)) => {
                let release = Append {
                    release: Some(Release { due: Some(0) }),
                    ..Append::default()
                };
                self.inner.append(claim, &release).await?;
                self.inner
                    .append(self.inner.claim(claim.run).await?.unwrap(), &release)
                    .await?;
                return write.await;
            }
            _ => return write.await,
        }
        Err(Error::Unavailable("the disk hiccuped".into()))
    }
}

/// Implements a trait by passing the methods in brackets to the real store.
macro_rules! delegate {
    ($trait:ident [$($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*] $($own:tt)*) => {
        #[async_trait::async_trait]
        impl $trait for FaultyStore {
            $(async fn $name(&self, $($argument: $type),*) -> Result<$result> {
                self.inner.$name($($argument),*).await
            })*

            $($own)*
        }
    };
}

delegate! {
    Journal [
        records(run: RunKey, range: Range<u64>) -> Vec<Record>;
        effects(run: RunKey, fetch: &Fetch) -> (Vec<Effect>, bool);
        header(run: RunKey) -> Option<String>;
        report(run: RunKey) -> Option<Report>;
    ]

    async fn create(&self, run: &NewRun, first: &Append) -> Result<Created> {
        self.write(None, self.inner.create(run, first)).await
    }

    async fn append(&self, claim: Claim, append: &Append) -> Result<()> {
        self.write(Some(claim), self.inner.append(claim, append)).await
    }
}

delegate! {
    Claims [
        claim(run: RunKey) -> Option<Claim>;
        is_driven(run: RunKey) -> bool;
        due(now: Time, limit: usize) -> Vec<RunKey>;
    ]
}

delegate! {
    Notes [
        save_note(claim: Claim, note: NoteKey<'_>, value: Vec<u8>) -> bool;
        note(run: RunKey, note: NoteKey<'_>) -> Option<Vec<u8>>;
    ]
}

delegate! {
    Segments [
        save_segment(run: RunKey, segment: &NewSegment) -> ();
        snapshot(run: RunKey, seek: Seek) -> Option<Snapshot>;
        segments_with(run: RunKey, step: i64) -> Vec<Range<u64>>;
    ]
}

delegate! {
    Inbox [
        listen(claim: Claim, id: &str) -> bool;
        unlisten_all(claim: Claim) -> ();
        listener(tenant: &str, id: &str) -> Option<RunKey>;
        send_signal(run: RunKey, event: &Event) -> SignalKey;
        signals() -> Vec<Signal>;
        take_answer(signal: SignalKey) -> Option<std::result::Result<(), Refusal>>;
    ]
}

delegate! {
    Permits [
        take_lock(claim: Claim, key: &str) -> bool;
        lend_locks(claim: Claim, child: RunKey) -> ();
    ]
}

delegate! {
    Catalog [
        run(run: RunKey) -> Option<RunRow>;
        find(tenant: &str, id: &str) -> Option<RunRow>;
        find_by_part(tenant: &str, part: &str, limit: usize) -> Vec<RunRow>;
        list(filter: &Filter) -> Vec<RunRow>;
        blob(digest: &str) -> Option<Vec<u8>>;
        prune(tenant: &Name, cutoff: Time) -> Pruned;
    ]
}
