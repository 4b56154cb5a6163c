-- The store's rules are in Rust, which sends plain statements.
DROP FUNCTION
    append_all, claim, count_usage, create_all, create_run, deploy, fence, forget_unused_versions,
    has_room, have_room, hold_pin, is_finished, is_pin_used, lend_locks, prune_blobs, prune_runs,
    remove_run, remove_tenant, save_note, take_correlation_id, take_lock, withdraw;

-- A journal's length is the `upto` of its last row, so a step need not write the run's row.
ALTER TABLE runs DROP COLUMN length;

ALTER VIEW standing RENAME TO tenant_usage;

-- Runs outside a server have no quotas, so their usage is not counted.
DELETE FROM usage WHERE tenant = '';
