//! Every key of a workflow file.

use super::ValueForm::{
    self, Any, Choice, Computed, Count, Duration, Either, Expression, Flag, List,
};
use super::ValueForm::{Map, Named, Null, Target, Text};
use super::{KeySet, KeySpec, Naming, Required};
use crate::plan::Level;

const fn key(name: &'static str, form: ValueForm, doc: &'static str) -> KeySpec {
    KeySpec {
        name,
        form,
        doc,
        beside: None,
    }
}

const fn beside_uses(key: KeySpec) -> KeySpec {
    KeySpec {
        beside: Some("uses"),
        ..key
    }
}

const fn record(rule: Required, groups: &'static [&'static [KeySpec]]) -> KeySet {
    KeySet { groups, rule }
}

#[rustfmt::skip]
pub(super) const WORKFLOW: KeySet = record(Required::AtLeastOne(&["steps", "return"]), &[&[
    key("name", ValueForm::Name(Naming::Workflow), "The workflow's name. Default: the file's stem."),
    DESCRIPTION,
    key("plugins", Either(&[Named(Naming::Plugin, &Either(&[Text, ValueForm::KeySet(&PLUGIN)])), Null]), "The plugins that steps use, by name. The standard ones need no entry."),
    key("inputs", Either(&[Named(Naming::Input, &Either(&[TYPE, ValueForm::KeySet(&INPUT), Null])), Null]), "What a run is given. One without a default is required."),
    key("context", Either(&[Map, Null]), "Defaults under the caller's context."),
    key("middleware", List(&ValueForm::KeySet(&MIDDLEWARE)), "Plugin steps that are called around the run, in the order written."),
    key("concurrency", Count(1), "The most plugin calls in progress. Default: 64."),
    key("deadline", Duration, "The run fails and rolls back when this has passed."),
    key("lock", Text, "A key. Runs of one tenant with the same key go one at a time."),
    key("schedule", ValueForm::KeySet(&SCHEDULE), "When a server starts this workflow by itself, once it is deployed."),
    key("$schema", Text, "Where editors find the schema of this file."),
], BODY]);

#[rustfmt::skip]
const SCHEDULE: KeySet = record(Required::AtLeastOne(&["cron"]), &[&[
    key("cron", Text, "The minute, hour, day, month and weekday, as in `30 2 * * MON-FRI`, with the second before them if need be."),
    key("timezone", Text, "An IANA name, such as `Europe/London`. Default: `UTC`."),
    key("inputs", Either(&[Map, Null]), "What each run is given."),
    key("overlap", Choice(&["allow", "skip", "queue"]), "What a tick does while the last one's run is unfinished. Default: `allow`."),
]]);

#[rustfmt::skip]
const PLUGIN: KeySet = record(Required::None, &[&[
    key("source", Text, "A component or a bundle, relative to this file, or `oci://…`. Left out for a standard plugin."),
    key("reuse", Choice(&["call", "run", "tenant"]), "How long an instance is kept. Default: `call`, a fresh one each time."),
    key("allow", ValueForm::KeySet(&ALLOW), "Narrows each kind of grant that it lists to the entries given."),
]]);

/// One key for each capability in the sandbox's registry. A test there compares the two.
#[rustfmt::skip]
const ALLOW: KeySet = record(Required::None, &[&[
    key("dirs", List(&Text), "Granted folders, as `NAME` or `NAME:ro`."),
    key("http", List(&Text), "Origins, such as `https://api.example.com`."),
    key("services", List(&Text), "Services of the gateway."),
    key("secrets", List(&Text), "Secrets, by name."),
]]);

const TYPE: ValueForm = Choice(&[
    "string", "integer", "number", "boolean", "array", "object", "null",
]);

#[rustfmt::skip]
const INPUT: KeySet = record(Required::None, &[&[
    key("type", Either(&[TYPE, List(&TYPE)]), "The input's JSON type, or several."),
    key("default", Any, "Its value when none is given."),
    key("transform", Computed, "An expression over `value`, applied after validation."),
    key("sensitive", Flag, "Whether it is never displayed or logged."),
    key("required", List(&Text), "The keys that an object must have. An input is itself required unless it has a `default`."),
    DESCRIPTION,
], &SCHEMA_KEYWORDS]);

/// JSON Schema ignores keywords that it does not know, which would let `Sensitive: true` pass.
const SCHEMA_KEYWORDS: [KeySpec; 51] = {
    #[rustfmt::skip]
    let names = [
        "$comment", "$defs", "$id", "$ref", "$schema", "additionalItems", "additionalProperties",
        "allOf", "anyOf", "const", "contains", "contentEncoding", "contentMediaType",
        "contentSchema", "definitions", "dependencies", "dependentRequired", "dependentSchemas",
        "deprecated", "else", "enum", "examples", "exclusiveMaximum", "exclusiveMinimum", "format",
        "if", "items", "maxContains", "maxItems", "maxLength", "maxProperties", "maximum",
        "minContains", "minItems", "minLength", "minProperties", "minimum", "multipleOf", "not",
        "oneOf", "pattern", "patternProperties", "prefixItems", "properties", "propertyNames",
        "then", "title", "unevaluatedItems", "unevaluatedProperties", "uniqueItems", "writeOnly",
    ];
    let mut keys = [key("", Any, "A JSON Schema keyword."); 51];
    let mut index = 0;
    while index < keys.len() {
        keys[index].name = names[index];
        index += 1;
    }
    keys
};

#[rustfmt::skip]
const MIDDLEWARE: KeySet = record(Required::AtLeastOne(&["init", "complete", "error", "halt", "event"]), &[&[
    key("init", Target, "Gets `{context}` at each start and resume, and gives the context."),
    key("complete", Target, "Gets `{result}`, and gives the result."),
    key("error", Target, "Gets `{errors}` after rollback, and gives the errors, or null."),
    key("halt", Target, "Gets `{context}` at a halt, and gives the context."),
    key("event", Target, "Gets `{event}` for each event."),
]]);

pub(super) const STEPS: ValueForm = Named(Naming::Step, &ValueForm::Step);

#[rustfmt::skip]
const BODY: &[KeySpec] = &[
    key("steps", STEPS, "The steps, by name. Each starts when those it mentions have finished."),
    key("return", Computed, "The result. Default: that of the last step written."),
];

const DESCRIPTION: KeySpec = key("description", Text, "What it is for.");
const ARGUMENTS: ValueForm = Either(&[Map, Expression, Null]);
const USES: KeySpec = key("uses", Target, "Calls a plugin: `plugin/step`.");
const WITH: KeySpec = key(
    "with",
    ARGUMENTS,
    "The arguments: a map, or one expression that gives a map.",
);
const OPTIONS: KeySpec = key(
    "options",
    ARGUMENTS,
    "Settings that the plugin gets beside the arguments.",
);
const TIMEOUT: KeySpec = key(
    "timeout",
    Duration,
    "How long one call may take. Default: 5m.",
);
const READ_ONLY: KeySpec = key(
    "read_only",
    Flag,
    "Whether the step has no effect, so that a rollback does not list it as left. Default: as its plugin says.",
);
const ATTEMPTS: ValueForm = Either(&[Count(0), ValueForm::KeySet(&RETRY_POLICY)]);
const RETRY: KeySpec = key("retry", ATTEMPTS, "How often to try again after a failure.");

#[rustfmt::skip]
const RETRY_POLICY: KeySet = record(Required::None, &[&[
    key("max", Count(0), "Attempts after the first. Default: 3, and 4 in `undo_retry`."),
    key("on", Either(&[List(&Text), Text]), "The failure codes to retry. Default: all but `interrupted`."),
    key("backoff", Choice(&["exponential", "linear", "fixed"]), "How the wait grows. Default: `exponential`."),
    key("delay", Duration, "The first wait. Default: 100ms."),
    key("max_delay", Duration, "The longest wait, also where a service asks for one. Default: 30s, or `delay` if that is longer, and an hour for `Retry-After`."),
    key("jitter", Flag, "Whether each wait is shortened at random, by up to half. Default: true."),
]]);

#[rustfmt::skip]
const ANY_STEP: &[KeySpec] = &[
    DESCRIPTION,
    WITH,
    key("wait_for", Either(&[Text, List(&Text)]), "Steps that must finish first, though their results are not read."),
    key("when", Computed, "If this is falsy the step does not run."),
    KeySpec { beside: Some("when"), ..key("else", Any, "The result when `when` is falsy. Default: null.") },
    key("async", Flag, "With `false`, no other call is in progress beside this step's."),
];

#[rustfmt::skip]
const RECOVERABLE: &[KeySpec] = &[
    RETRY,
    key("compensate", ValueForm::KeySet(&COMPENSATE), "What to do when this step itself fails."),
];

#[rustfmt::skip]
const COMPENSATE: KeySet = record(Required::AtLeastOne(&["uses", "recover"]), &[&[
    USES, beside_uses(WITH), beside_uses(OPTIONS), beside_uses(TIMEOUT),
    key("recover", Any, "The result to carry on with, instead of rolling back."),
]]);

const UNDO: KeySet = record(
    Required::AtLeastOne(&["uses"]),
    &[&[USES, WITH, OPTIONS, TIMEOUT]],
);

#[rustfmt::skip]
const PLUGIN_CALL: &[KeySpec] = &[
    OPTIONS,
    TIMEOUT,
    key("once", Flag, "Whether the step is entered at most once. A call cut off by a crash fails with `interrupted`, and only a code that `retry.on` names is retried."),
    READ_ONLY,
    key("undo", Either(&[ValueForm::False, ValueForm::KeySet(&UNDO)]), "A call that undoes this step, or `false` to leave it done."),
    key("undo_retry", ATTEMPTS, "How often to try the undo again. Default: `{max: 4, on: []}`."),
    key("may_use", Either(&[List(&ValueForm::Name(Naming::Plugin)), ValueForm::Name(Naming::Plugin)]), "The other plugins that steps added by this one may use."),
];

/// The names that `level` takes: ours, then syslog's.
pub(crate) const LEVELS: [(&str, Level); 14] = [
    ("trace", Level::Trace),
    ("debug", Level::Debug),
    ("info", Level::Info),
    ("warn", Level::Warn),
    ("error", Level::Error),
    ("informational", Level::Info),
    ("notice", Level::Info),
    ("warning", Level::Warn),
    ("err", Level::Error),
    ("crit", Level::Error),
    ("critical", Level::Error),
    ("alert", Level::Error),
    ("emerg", Level::Error),
    ("emergency", Level::Error),
];

const LEVEL_NAMES: [&str; LEVELS.len()] = {
    let mut names = [""; LEVELS.len()];
    let mut index = 0;
    while index < names.len() {
        names[index] = LEVELS[index].0;
        index += 1;
    }
    names
};

/// The kinds of step. The first key of each is the one that names it.
#[rustfmt::skip]
pub(crate) const KINDS: &[KeySet] = &[
    kind(&[&[USES], ANY_STEP, RECOVERABLE, PLUGIN_CALL]),
    kind(&[&[key("collect", Any, "Gives this value.")], ANY_STEP]),
    kind(&[&[
        key("template", Text, "Renders this Jinja template over `with`."),
        key("escape", Choice(&["html", "none"]), "How inserted values are escaped. Default: `none`."),
    ], ANY_STEP]),
    kind(&[&[
        key("debug", Any, "Logs this value."),
        key("level", Choice(&LEVEL_NAMES), "The level to log at. Default: `debug`."),
    ], ANY_STEP]),
    kind(&[&[key("flunk", Text, "Fails with this message, the code `flunk`, and `with` as details.")], ANY_STEP]),
    kind(&[&[key("sleep", Either(&[Expression, Duration]), "Waits this long, durably.")], ANY_STEP]),
    kind(&[&[key("interrupt", Either(&[ValueForm::KeySet(&INTERRUPT), Null]), "Waits for a payload from outside, which becomes the result.")], ANY_STEP]),
    kind(&[&[key("switch", ValueForm::KeySet(&SWITCH), "Runs the first case that matches.")], ANY_STEP, RECOVERABLE]),
    kind(&[&[key("map", ValueForm::KeySet(&MAP), "Runs a body for each element.")], ANY_STEP, RECOVERABLE]),
    kind(&[&[key("compose", Text, "Runs another workflow file as one step.")], ANY_STEP, RECOVERABLE]),
    kind(&[&[key("spawn", Text, "Starts another workflow file as a run of its own, and gives `{id}`.")], ANY_STEP]),
    kind(&[&[key("recurse", ValueForm::KeySet(&RECURSE), "Runs a body again and again, with each result as the next `args`.")], ANY_STEP, RECOVERABLE]),
    kind(&[&[key("group", ValueForm::KeySet(&GROUP), "Runs a body as one step.")], ANY_STEP, RECOVERABLE]),
    kind(&[&[key("around", ValueForm::KeySet(&AROUND), "Calls a plugin step, which runs the body any number of times.")], ANY_STEP, RECOVERABLE, PLUGIN_CALL]),
];

const fn kind(groups: &'static [&'static [KeySpec]]) -> KeySet {
    record(Required::None, groups)
}

#[rustfmt::skip]
const INTERRUPT: KeySet = record(Required::None, &[&[
    key("correlation_id", Text, "A name by which the payload can be addressed."),
    key("schema", Either(&[Map, Flag]), "A JSON Schema that the payload must fit."),
    key("timeout", Either(&[Expression, Duration]), "How long to wait."),
    key("default", Any, "The result when the time runs out. Without it the step fails with `timeout`."),
]]);

#[rustfmt::skip]
const SWITCH: KeySet = record(Required::AtLeastOne(&["cases"]), &[&[
    key("on", Any, "What the cases test. Their `when` sees it as `value`."),
    key("cases", List(&ValueForm::KeySet(&CASE)), "The cases. The first that matches runs."),
    key("default", ValueForm::KeySet(&record(Required::None, &[BODY])), "What runs when no case matches."),
]]);

#[rustfmt::skip]
const CASE: KeySet = record(Required::ExactlyOne(&["equals", "when"]), &[&[
    key("equals", Any, "Matches when `on` equals this."),
    key("when", Computed, "Matches when this is truthy."),
], BODY]);

#[rustfmt::skip]
const MAP: KeySet = record(Required::ExactlyOne(&["source", "pages"]), &[&[
    key("source", Either(&[List(&Any), Expression]), "The elements."),
    key("pages", ValueForm::KeySet(&PAGES), "A step that gets `cursor` and `limit`, and gives `{items, next}`."),
    key("as", ValueForm::Name(Naming::Variable), "Another name for `item`, which nested maps can still see."),
    key("concurrency", Count(1), "How many elements are in progress. Default: 1."),
    key("batch_size", Count(1), "The `limit` that `pages` is asked for. Default: 100."),
    key("ordered", Flag, "With `false`, results are in finishing order."),
    key("on_error", Choice(&["fail", "collect"]), "With `collect`, only a failing element rolls back, and each gives `{ok}` or `{error}`."),
    key("keep", Flag, "With `false`, results are counted instead of kept."),
], BODY]);

const PAGES: KeySet = record(
    Required::AtLeastOne(&["uses"]),
    &[&[USES, WITH, OPTIONS, RETRY, TIMEOUT, READ_ONLY]],
);

#[rustfmt::skip]
const RECURSE: KeySet = record(Required::AtLeastOne(&["until", "max_iterations"]), &[&[
    key("until", Computed, "Ends the loop when truthy. It sees `result`."),
    key("max_iterations", Count(1), "Ends the loop, as a success, after this many iterations."),
], BODY]);

#[rustfmt::skip]
const GROUP: KeySet = record(Required::None, &[&[
    key("before", Target, "Gets `with`, and gives the body's `args`."),
    key("after", Target, "Gets `{result}`, and gives the group's result."),
], BODY]);

const AROUND: KeySet = record(Required::AtLeastOne(&["uses"]), &[&[USES], BODY]);
