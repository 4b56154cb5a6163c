//! One suite for every backend, and the tests that concern just one.

mod costs;
mod fixtures;
mod migrations;
mod postgres;
mod segments;
mod sqlite;
mod suite;
mod tenancy;

/// Runs each test of the suite against a `Backend`.
macro_rules! suite {
    ($name:ident: $backend:ty) => {
        suite!($name: $backend,
            records_come_back_exactly_and_in_order,
            one_id_makes_one_run,
            a_write_that_fails_leaves_nothing,
            a_write_that_is_repeated_happens_once,
            a_stale_owner_cannot_write,
            a_live_owner_keeps_its_run_and_a_dead_one_loses_it,
            the_undo_log_is_read_newest_first_by_zone,
            correlation_ids_belong_to_one_run_of_a_tenant,
            a_lock_is_held_until_its_run_finishes_and_lent_to_one_child,
            notes_are_kept_for_each_step,
            signals_reach_the_owner_and_bring_back_an_answer,
            lists_are_filtered_and_paged,
            a_snapshot_is_found_by_record_event_or_step,
            any_range_of_records_can_be_read,
            updated_is_the_time_of_the_last_report,
            an_unlisten_frees_only_the_runs_own_id,
            prune_spares_what_is_still_needed
        );
    };
    ($name:ident: $backend:ty, $($test:ident),*) => {
        mod $name {
            $(#[tokio::test]
            async fn $test() {
                crate::suite::$test(&<$backend as crate::fixtures::Backend>::new().await).await;
            })*
        }
    };
}

/// Runs each test of tenancy against a `Shared` backend.
macro_rules! tenancy {
    ($name:ident: $backend:ty) => {
        tenancy!($name: $backend,
            a_tenant_is_added_once_and_changed_only_from_what_was_read,
            a_token_is_valid_until_it_is_revoked,
            a_version_stays_while_it_is_current_or_a_run_has_it,
            nodes_together_start_no_more_runs_than_the_quota,
            every_byte_of_a_moving_run_counts_once,
            stored_bytes_refuse_new_work_and_never_what_was_accepted,
            a_schedule_is_due_once_deployed_and_moved_by_one_node,
            snapshots_count_as_stored_bytes_and_are_never_refused,
            a_run_is_active_until_it_finishes_and_again_when_it_is_undone,
            a_removed_tenant_leaves_nothing_to_its_namesake
        );
    };
    ($name:ident: $backend:ty, $($test:ident),*) => {
        mod $name {
            $(#[tokio::test]
            async fn $test() {
                crate::tenancy::$test(&<$backend as crate::fixtures::Backend>::new().await).await;
            })*
        }
    };
}

suite!(in_memory: backstitch_store::Memory);
suite!(on_sqlite: crate::sqlite::File);
suite!(on_postgres: test_postgres::Database);
tenancy!(tenants_on_sqlite: crate::sqlite::File);
tenancy!(tenants_on_postgres: test_postgres::Database);
