//! Runs each case against the same plugin in every language.

mod host;
mod http;
mod nginx;
mod results;
mod subject;
mod values;

/// Each language runs the shared cases, and then those listed for it.
macro_rules! suite {
    ($($language:ident: [$($module:ident::$case:ident),* $(,)?]),* $(,)?) => {$(
        mod $language {
            cases!($language:
                results::describes_its_steps,
                results::says_which_steps_only_read,
                results::any_failure_can_be_in_doubt,
                results::run_gives_every_result,
                results::compensate_gives_every_result,
                results::undo_gives_every_result,
                results::an_uncaught_error_is_a_failure_with_its_message,
                results::what_a_step_cannot_do_is_a_failure,
                values::the_whole_call_arrives,
                values::values_come_back_unchanged,
                values::integers_are_exact_to_64_bits,
                values::eight_megabytes_pass_both_ways,
                values::a_warm_instance_lasts,
                values::random_numbers_differ_between_instances,
                host::logs_keep_their_level,
                host::only_granted_secrets_are_read,
                host::notes_are_bytes,
                host::a_wrapper_runs_its_body
                $(, $module::$case)*
            );
        }
    )*};
}

macro_rules! cases {
    ($language:ident: $($module:ident::$case:ident),*) => {$(
        #[test]
        #[ignore = "needs the plugins that `cargo xtask test conformance` builds"]
        fn $case() {
            crate::subject::check(stringify!($language), crate::$module::$case);
        }
    )*};
}

suite! {
    rust: [
        results::a_crash_is_a_trap_with_its_message,
        results::arguments_of_the_wrong_shape_are_refused,
        http::requests_are_sent,
        http::a_lost_answer_is_an_unknown_outcome,
        http::an_origin_must_be_granted,
        nginx::a_request_with_no_body_announces_none,
        nginx::a_request_past_a_goaway_is_sent_again,
        nginx::an_unsafe_request_is_in_doubt_after_some_statuses,
        nginx::an_unreadable_success_is_in_doubt,
        nginx::a_failure_after_see_other_is_in_doubt,
    ],
    python: [
        results::nan_is_no_result,
        results::arguments_of_the_wrong_shape_are_refused,
        values::the_standard_library_of_python_is_whole,
        http::requests_are_sent,
        http::a_lost_answer_is_an_unknown_outcome,
        http::an_origin_must_be_granted,
        nginx::a_request_with_no_body_announces_none,
        nginx::a_request_past_a_goaway_is_sent_again,
        nginx::an_unsafe_request_is_in_doubt_after_some_statuses,
        nginx::an_unreadable_success_is_in_doubt,
        nginx::a_failure_after_see_other_is_in_doubt,
    ],
    js: [
        results::nan_is_no_result,
        http::the_fetch_of_javascript_works,
        http::requests_are_sent,
        http::a_lost_answer_is_an_unknown_outcome,
        http::an_origin_must_be_granted,
        nginx::a_request_with_no_body_announces_none,
        nginx::a_request_past_a_goaway_is_sent_again,
        nginx::an_unsafe_request_is_in_doubt_after_some_statuses,
        nginx::an_unreadable_success_is_in_doubt,
        nginx::a_failure_after_see_other_is_in_doubt,
    ],
    c: [
        results::nan_is_no_result,
        results::a_crash_is_a_trap_with_its_message,
        results::arguments_of_the_wrong_shape_are_refused,
    ],
    go: [
        results::nan_is_no_result,
        results::a_crash_is_a_trap_with_its_message,
        results::arguments_of_the_wrong_shape_are_refused,
        http::requests_are_sent,
        http::a_lost_answer_is_an_unknown_outcome,
        http::an_origin_must_be_granted,
        nginx::a_request_with_no_body_announces_none,
        nginx::a_request_past_a_goaway_is_sent_again,
        nginx::an_unsafe_request_is_in_doubt_after_some_statuses,
        nginx::an_unreadable_success_is_in_doubt,
        nginx::a_failure_after_see_other_is_in_doubt,
    ],
}
