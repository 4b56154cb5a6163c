//! Stores pins and their blobs, and removes those that nothing uses.

use std::collections::BTreeMap;

use super::Postgres;
use super::database::first;
use super::transaction::Transaction;
use crate::{Pin, Result};

/// The key of the advisory lock for the column `pin`. A transaction that is about to use a pin holds
/// it shared, and a prune removes only a pin whose lock it gets alone.
pub const LOCK_KEY: &str = "hashtext('backstitch pin'), hashtext(pin)";

/// The key of the advisory lock that an upload holds shared, and a prune alone.
const BLOBS_LOCK_KEY: &str = "hashtext('backstitch blobs'), 0";

const IS_UNUSED: &str = "
    NOT EXISTS (SELECT FROM runs WHERE runs.pin = pins.pin) AND NOT EXISTS (SELECT FROM versions WHERE versions.pin = pins.pin)";

const FIND: &str = "SELECT FROM pins WHERE pin = $1 LIMIT 1";

/// Whether the pin is stored. If it is, no prune removes it until the transaction ends.
pub async fn hold(transaction: &Transaction<'_>, pin: &Pin) -> Result<bool> {
    let lock = format!(
        "SELECT pg_advisory_xact_lock_shared({LOCK_KEY}) FROM (SELECT $1::text AS pin) AS given"
    );
    let digest = &*pin.document.digest;
    transaction.rows(&lock, &[&digest]).await?;
    Ok(!transaction.rows(FIND, &[&digest]).await?.is_empty())
}

impl Postgres {
    /// Stores a pin, unless it is stored. Until something uses it, a prune may remove it again.
    pub(super) async fn upload(&self, pin: &Pin) -> Result<()> {
        let _turn = self.uploading.lock().await;
        let document = &*pin.document.digest;
        if !self.database.execute(FIND, &[&document]).await?.is_empty() {
            return Ok(());
        }
        let transaction = Transaction::begin(&self.database).await?;
        transaction.allow_slow_sends().await?;
        let lock = format!("SELECT pg_advisory_xact_lock_shared({BLOBS_LOCK_KEY})");
        transaction.rows(&lock, &[]).await?;
        // In order of digest, so that two uploads cannot deadlock.
        let blobs = pin.blobs();
        for (digest, bytes) in BTreeMap::from_iter(blobs.map(|blob| (&*blob.digest, &*blob.bytes)))
        {
            let find = "SELECT FROM blobs WHERE digest = $1";
            if transaction.rows(find, &[&digest]).await?.is_empty() {
                let insert = "INSERT INTO blobs VALUES ($1, $2) ON CONFLICT DO NOTHING";
                transaction.rows(insert, &[&digest, &bytes]).await?;
            }
            let link = "INSERT INTO pins VALUES ($1, $2) ON CONFLICT DO NOTHING";
            transaction.rows(link, &[&document, &digest]).await?;
        }
        transaction.commit().await
    }

    /// Removes the blobs that nothing holds, and says how many were plugins. It waits for no lock, so a
    /// pin that is about to be used stays.
    pub(super) async fn remove_unused_pins(&self) -> Result<u64> {
        // Each takes one of the server's few thousand lock slots.
        let sql = format!(
            "SELECT ARRAY(SELECT pin FROM pins WHERE pin = blob AND {IS_UNUSED} LIMIT 1000)"
        );
        let unused: Vec<String> =
            first(&self.database.execute_slow(&sql, &[]).await?)?.unwrap_or_default();
        if unused.is_empty() {
            return Ok(0);
        }
        let transaction = Transaction::begin(&self.database).await?;
        let lock = format!(
            "SELECT ARRAY(SELECT pin FROM unnest($1::text[]) AS pin WHERE pg_try_advisory_xact_lock({LOCK_KEY}))
             WHERE pg_try_advisory_xact_lock({BLOBS_LOCK_KEY})"
        );
        let Some(locked) = first::<Vec<String>>(&transaction.rows(&lock, &[&unused]).await?)?
        else {
            return transaction.roll_back().await.map(|()| 0);
        };
        let remove_pins = format!(
            "WITH removed AS (DELETE FROM pins WHERE pin = ANY ($1) AND {IS_UNUSED} RETURNING pin)
             DELETE FROM blobs WHERE digest IN (TABLE removed)"
        );
        transaction.rows(&remove_pins, &[&locked]).await?;
        let remove_plugins =
            "DELETE FROM blobs WHERE NOT EXISTS (SELECT FROM pins WHERE blob = digest) RETURNING 1";
        let plugins = transaction.rows(remove_plugins, &[]).await?.len();
        transaction.commit().await?;
        Ok(plugins as u64)
    }
}
