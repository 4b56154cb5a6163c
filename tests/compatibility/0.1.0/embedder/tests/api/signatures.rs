//! The parameters and result of each function that is not `async`. The compiler checks these.
//!
//! A generic parameter is given one of the types that it takes.

#![allow(
    clippy::type_complexity,
    reason = "the types are written out on purpose"
)]

mod engine {
    use std::path::PathBuf;
    use std::time::{Duration, SystemTime};

    use backstitch::bundle::PublicKey;
    use backstitch::{
        Diagnostic, Diagnostics, Engine, EngineBuilder, Error, Event, EventKind, Failure, Grants,
        Halting, Label, Level, Limits, Phase, Pool, Resume, RunFilter, RunHandle, Start, Status,
        Update, Workflow, native,
    };
    use serde_json::{Map, Value};

    const _: fn() -> EngineBuilder = Engine::builder;
    const _: fn(&Engine) = Engine::halt_all;

    const _: fn(EngineBuilder, PathBuf) -> EngineBuilder = EngineBuilder::store;
    const _: fn(EngineBuilder, Option<PathBuf>) -> EngineBuilder = EngineBuilder::cache_dir;
    const _: fn(EngineBuilder, u32) -> EngineBuilder = EngineBuilder::instances;
    const _: fn(EngineBuilder, &str, native::Step) -> EngineBuilder = EngineBuilder::step;
    const _: fn(EngineBuilder, fn(Update<'_>)) -> EngineBuilder = EngineBuilder::observer;
    const _: fn(EngineBuilder, String, String) -> EngineBuilder = EngineBuilder::secret;
    const _: fn(EngineBuilder, PathBuf) -> EngineBuilder = EngineBuilder::config;
    const _: fn(EngineBuilder, PublicKey) -> EngineBuilder = EngineBuilder::trust;

    const _: fn(&Workflow) -> &str = Workflow::name;
    const _: fn(&Workflow) -> Option<&str> = Workflow::description;
    const _: fn(&Workflow) -> &str = Workflow::digest;
    const _: fn(&Workflow, &str, &str) -> Value = Workflow::read_input;

    const _: fn(&RunHandle) -> &str = RunHandle::id;
    const _: fn(&RunHandle) -> Option<&str> = RunHandle::refusal;
    const _: fn(&RunHandle) = RunHandle::halt;

    const _: fn() -> Start = Start::new;
    const _: fn(Start, String) -> Start = Start::id;
    const _: fn(Start, String, Value) -> Start = Start::input;
    const _: fn(Start, Map<String, Value>) -> Start = Start::inputs;
    const _: fn(Start, Map<String, Value>) -> Start = Start::context;
    const _: fn(Start, Grants) -> Start = Start::grants;
    const _: fn(Start, Limits) -> Start = Start::limits;
    const _: fn(Start, usize) -> Start = Start::concurrency;
    const _: fn(Start, &str) -> Start = Start::fail_at;
    const _: fn(Start, String) -> Start = Start::traceparent;
    const _: fn(Start, Halting) -> Start = Start::halting;
    const _: fn(Start, &Pool) -> Start = Start::pool;

    const _: fn() -> Resume = Resume::new;
    const _: fn(Resume, Value) -> Resume = Resume::payload;
    const _: fn(Resume, String) -> Resume = Resume::step;
    const _: fn(Resume, Halting) -> Resume = Resume::halting;
    const _: fn(Resume, &Pool) -> Resume = Resume::pool;

    const _: fn() -> Halting = Halting::new;
    const _: fn(Halting, Duration) -> Halting = Halting::after;
    const _: fn(Halting, u64) -> Halting = Halting::max_iterations;
    const _: fn(Halting, Duration) -> Halting = Halting::timeout;

    const _: fn() -> RunFilter = RunFilter::new;
    const _: fn(RunFilter, Status) -> RunFilter = RunFilter::status;
    const _: fn(RunFilter, &str) -> RunFilter = RunFilter::workflow;
    const _: fn(RunFilter, String) -> RunFilter = RunFilter::after;
    const _: fn(RunFilter, usize) -> RunFilter = RunFilter::limit;

    const _: fn() -> Grants = Grants::new;
    const _: fn(Grants, &str) -> Result<Grants, Error> = Grants::allow_dir;
    const _: fn(Grants, &str) -> Result<Grants, Error> = Grants::allow_http;
    const _: fn(Grants, &str) -> Result<Grants, Error> = Grants::allow_service;
    const _: fn(Grants, &str) -> Result<Grants, Error> = Grants::secret;

    const _: fn() -> Limits = Limits::new;
    const _: fn(Limits, u64) -> Limits = Limits::max_memory;
    const _: fn(Limits, u64) -> Limits = Limits::max_value;

    const _: fn(usize) -> Pool = Pool::new;

    const _: fn() -> Label = Label::new;
    const _: fn(Label, String) -> Label = Label::name;
    const _: fn(Label, String) -> Label = Label::version;

    const _: fn(String, String) -> Failure = Failure::new;
    const _: fn(Failure, Value) -> Failure = Failure::details;
    const _: fn(Failure) -> Failure = Failure::retry;
    const _: fn(Failure, Duration) -> Failure = Failure::retry_after;

    const _: fn(&Event) -> u64 = Event::seq;
    const _: fn(&Event) -> EventKind = Event::kind;
    const _: fn(&Event) -> &str = Event::step;
    const _: fn(&Event) -> u32 = Event::attempt;
    const _: fn(&Event) -> SystemTime = Event::time;
    const _: fn(&Event) -> Option<Value> = Event::args;
    const _: fn(&Event) -> Option<Value> = Event::result;
    const _: fn(&Event) -> Option<Failure> = Event::error;

    const _: fn(EventKind) -> Phase = EventKind::phase;
    const _: fn(EventKind) -> bool = EventKind::is_start;

    const _: fn(Status) -> &'static str = Status::as_str;
    const _: fn(Status) -> bool = Status::is_active;
    const _: fn(Status) -> bool = Status::is_finished;

    const _: fn(&Diagnostics) -> &[Diagnostic] = Diagnostics::reported;
    const _: fn(&Diagnostics) -> usize = Diagnostics::omitted;
    const _: fn(&Diagnostics, bool) -> String = Diagnostics::render;

    const _: fn(&native::Call, &str) -> Result<u64, Failure> = native::Call::arg;
    const _: fn(&native::Call, Level, &str) = native::Call::log;

    const _: for<'a> fn(&'a native::Call, &str) -> Option<&'a str> = native::Call::secret;
}

mod bundle {
    use std::path::{Path, PathBuf};

    use backstitch::bundle::{
        Bundle, Error, FORMAT, MAX_SIZE, Manifest, PublicKey, Reference, Registry, SecretKey,
    };

    const _: [u64; 2] = [FORMAT, MAX_SIZE];

    const _: fn(Vec<u8>) -> Result<Bundle, Error> = Bundle::from_bytes;
    const _: fn(bytes::Bytes) -> Result<Bundle, Error> = Bundle::from_bytes;
    const _: fn(PathBuf) -> Result<Bundle, Error> = Bundle::open;
    const _: fn(&Bundle, PathBuf) -> Result<(), Error> = Bundle::save;
    const _: fn(&Bundle) -> &[u8] = Bundle::as_bytes;
    const _: fn(&Bundle) -> &str = Bundle::digest;
    const _: fn(&Bundle) -> &Manifest = Bundle::manifest;
    const _: fn(Bundle, &SecretKey) -> Result<Bundle, Error> = Bundle::sign;
    const _: fn(Bundle, String) -> Bundle = Bundle::with_signature;
    const _: fn(&Bundle) -> Option<&str> = Bundle::signature;
    const _: fn(&Bundle) -> Option<String> = Bundle::claimed_signer;
    const _: for<'a> fn(&'a Bundle, &str) -> Option<&'a [u8]> = Bundle::blob;
    const _: for<'a> fn(&Bundle, &'a [PublicKey]) -> Result<&'a PublicKey, Error> = Bundle::verify;

    const _: fn(&str) -> Result<PublicKey, Error> = PublicKey::open;
    const _: fn(&PublicKey) -> String = PublicKey::id;

    const _: fn(&Path, &Path, Option<&str>) -> Result<PublicKey, Error> = SecretKey::create;
    const _: fn(&Path, fn() -> Result<String, Error>) -> Result<SecretKey, Error> = SecretKey::open;

    const _: fn(&Reference) -> &str = Reference::name;
    const _: fn(&Reference, &str) -> Reference = Reference::pinned;

    const _: fn(Option<PathBuf>) -> Registry = Registry::new;
}

mod builder {
    use std::time::Duration;

    use backstitch::builder::{
        Backoff, Body, Call, Child, Expr, Input, Level, Middleware, Plugin, Retry, Reuse, Step,
        Wait, Workflow, expr, kind, literal,
    };
    use serde_json::Value;

    const _: fn(String) -> Expr = expr;
    const _: fn(Value) -> Value = literal;
    const _: fn(Level) -> backstitch::Level = |level| level;

    const _: fn(String) -> Workflow = Workflow::new;
    const _: fn(Workflow, String) -> Workflow = Workflow::description;
    const _: fn(Workflow, String, Plugin) -> Workflow = Workflow::plugin;
    const _: fn(Workflow, String, Input) -> Workflow = Workflow::input;
    const _: fn(Workflow, &str, Value) -> Workflow = Workflow::context;
    const _: fn(Workflow, Middleware) -> Workflow = Workflow::middleware;
    const _: fn(Workflow, u32) -> Workflow = Workflow::concurrency;
    const _: fn(Workflow, Duration) -> Workflow = Workflow::deadline;
    const _: fn(Workflow, String) -> Workflow = Workflow::lock;
    const _: fn(Workflow, String, Step<kind::Uses>) -> Workflow = Workflow::step;
    const _: fn(Workflow, Value) -> Workflow = Workflow::returns;
    const _: fn(&Workflow) -> Vec<(String, String)> = Workflow::files;

    const _: fn(String) -> Plugin = Plugin::source;
    const _: fn() -> Plugin = Plugin::built_in;
    const _: fn(Plugin, Reuse) -> Plugin = Plugin::reuse;
    const _: fn(Plugin, Vec<String>) -> Plugin = Plugin::allow_dirs;
    const _: fn(Plugin, Vec<String>) -> Plugin = Plugin::allow_http;
    const _: fn(Plugin, Vec<String>) -> Plugin = Plugin::allow_services;
    const _: fn(Plugin, Vec<String>) -> Plugin = Plugin::allow_secrets;

    const _: fn() -> Input = Input::any;
    const _: fn() -> Input = Input::string;
    const _: fn() -> Input = Input::integer;
    const _: fn() -> Input = Input::number;
    const _: fn() -> Input = Input::boolean;
    const _: fn() -> Input = Input::array;
    const _: fn() -> Input = Input::object;
    const _: fn(Value) -> Input = Input::schema;
    const _: fn(Input, &str, Value) -> Input = Input::keyword;
    const _: fn(Input, String) -> Input = Input::description;
    const _: fn(Input, Value) -> Input = Input::default;
    const _: fn(Input, Value) -> Input = Input::transform;
    const _: fn(Input) -> Input = Input::sensitive;

    const _: fn(Middleware, String) -> Middleware = Middleware::init;
    const _: fn(Middleware, String) -> Middleware = Middleware::complete;
    const _: fn(Middleware, String) -> Middleware = Middleware::error;
    const _: fn(Middleware, String) -> Middleware = Middleware::halt;
    const _: fn(Middleware, String) -> Middleware = Middleware::event;

    const _: fn(String) -> Call = Call::new;
    const _: fn(Call, Value) -> Call = Call::with;
    const _: fn(Call, &str, Value) -> Call = Call::arg;
    const _: fn(Call, Value) -> Call = Call::options;
    const _: fn(Call, Duration) -> Call = Call::timeout;

    const _: fn(u32) -> Retry = Retry::max;
    const _: fn(Retry, Vec<String>) -> Retry = Retry::on;
    const _: fn(Retry, Backoff) -> Retry = Retry::backoff;
    const _: fn(Retry, Duration) -> Retry = Retry::delay;
    const _: fn(Retry, Duration) -> Retry = Retry::max_delay;
    const _: fn(Retry, bool) -> Retry = Retry::jitter;

    const _: fn(Body, String, Step<kind::Uses>) -> Body = Body::step;
    const _: fn(Body, Value) -> Body = Body::returns;

    const fn any<K: kind::Kind>() {
        let _: fn(Step<K>, String) -> Step<K> = Step::<K>::description;
        let _: fn(Step<K>, Value) -> Step<K> = Step::<K>::with;
        let _: fn(Step<K>, &str, Value) -> Step<K> = Step::<K>::arg;
        let _: fn(Step<K>, String) -> Step<K> = Step::<K>::wait_for;
        let _: fn(Step<K>, Value) -> Step<K> = Step::<K>::when;
        let _: fn(Step<K>, Value) -> Step<K> = Step::<K>::otherwise;
        let _: fn(Step<K>) -> Step<K> = Step::<K>::exclusive;
    }

    const fn recoverable<K: kind::Recoverable>() {
        let _: fn(Step<K>, Retry) -> Step<K> = Step::<K>::retry;
        let _: fn(Step<K>, Call) -> Step<K> = Step::<K>::compensate;
        let _: fn(Step<K>, Value) -> Step<K> = Step::<K>::recover;
        any::<K>();
    }

    const fn calling<K: kind::Calling>() {
        let _: fn(Step<K>, Value) -> Step<K> = Step::<K>::options;
        let _: fn(Step<K>, Duration) -> Step<K> = Step::<K>::timeout;
        let _: fn(Step<K>) -> Step<K> = Step::<K>::once;
        let _: fn(Step<K>, Call) -> Step<K> = Step::<K>::undo;
        let _: fn(Step<K>) -> Step<K> = Step::<K>::no_undo;
        let _: fn(Step<K>, Retry) -> Step<K> = Step::<K>::undo_retry;
        let _: fn(Step<K>, String) -> Step<K> = Step::<K>::may_use;
        any::<K>();
    }

    const fn nesting<K: kind::Nesting>() {
        let _: fn(Step<K>, String, Step<kind::Uses>) -> Step<K> = Step::<K>::step;
        let _: fn(Step<K>, Value) -> Step<K> = Step::<K>::returns;
        any::<K>();
    }

    const _: () = recoverable::<kind::Uses>();
    const _: () = calling::<kind::Uses>();
    const _: () = nesting::<kind::Group>();

    const _: fn(String) -> Step<kind::Uses> = Step::<kind::Uses>::uses;
    const _: fn(Value) -> Step<kind::Collect> = Step::<kind::Collect>::collect;
    const _: fn(String) -> Step<kind::Template> = Step::<kind::Template>::template;
    const _: fn(Step<kind::Template>) -> Step<kind::Template> = Step::<kind::Template>::escape_html;
    const _: fn(Value) -> Step<kind::Log> = Step::<kind::Log>::debug;
    const _: fn(Step<kind::Log>, Level) -> Step<kind::Log> = Step::<kind::Log>::level;
    const _: fn(String) -> Step<kind::Flunk> = Step::<kind::Flunk>::flunk;
    const _: fn(Wait) -> Step<kind::Sleep> = Step::<kind::Sleep>::sleep;
    const _: fn() -> Step<kind::Interrupt> = Step::<kind::Interrupt>::interrupt;
    const _: fn(Step<kind::Interrupt>, String) -> Step<kind::Interrupt> =
        Step::<kind::Interrupt>::correlation_id;
    const _: fn(Step<kind::Interrupt>, Value) -> Step<kind::Interrupt> =
        Step::<kind::Interrupt>::schema;
    const _: fn(Step<kind::Interrupt>, Wait) -> Step<kind::Interrupt> =
        Step::<kind::Interrupt>::timeout;
    const _: fn(Step<kind::Interrupt>, Value) -> Step<kind::Interrupt> =
        Step::<kind::Interrupt>::default;
    const _: fn(Child) -> Step<kind::Compose> = Step::<kind::Compose>::compose;
    const _: fn(Child) -> Step<kind::Spawn> = Step::<kind::Spawn>::spawn;
    const _: fn(Value) -> Step<kind::Map> = Step::<kind::Map>::map;
    const _: fn(Call) -> Step<kind::Map> = Step::<kind::Map>::map_pages;
    const _: fn(Step<kind::Map>, Retry) -> Step<kind::Map> = Step::<kind::Map>::page_retry;
    const _: fn(Step<kind::Map>, u32) -> Step<kind::Map> = Step::<kind::Map>::batch_size;
    const _: fn(Step<kind::Map>, String) -> Step<kind::Map> = Step::<kind::Map>::item_name;
    const _: fn(Step<kind::Map>, u32) -> Step<kind::Map> = Step::<kind::Map>::concurrency;
    const _: fn(Step<kind::Map>, bool) -> Step<kind::Map> = Step::<kind::Map>::ordered;
    const _: fn(Step<kind::Map>) -> Step<kind::Map> = Step::<kind::Map>::collect_errors;
    const _: fn(Step<kind::Map>, bool) -> Step<kind::Map> = Step::<kind::Map>::keep;
    const _: fn() -> Step<kind::Recurse> = Step::<kind::Recurse>::recurse;
    const _: fn(Step<kind::Recurse>, Value) -> Step<kind::Recurse> = Step::<kind::Recurse>::until;
    const _: fn(Step<kind::Recurse>, u32) -> Step<kind::Recurse> =
        Step::<kind::Recurse>::max_iterations;
    const _: fn() -> Step<kind::Group> = Step::<kind::Group>::group;
    const _: fn(Step<kind::Group>, String) -> Step<kind::Group> = Step::<kind::Group>::before;
    const _: fn(Step<kind::Group>, String) -> Step<kind::Group> = Step::<kind::Group>::after;
    const _: fn(String) -> Step<kind::Around> = Step::<kind::Around>::around;
    const _: fn() -> Step<kind::Switch> = Step::<kind::Switch>::switch;
    const _: fn(Step<kind::Switch>, Value) -> Step<kind::Switch> = Step::<kind::Switch>::on;
    const _: fn(Step<kind::Switch>, Value, Body) -> Step<kind::Switch> =
        Step::<kind::Switch>::case_equals;
    const _: fn(Step<kind::Switch>, Value, Body) -> Step<kind::Switch> =
        Step::<kind::Switch>::case_when;
    const _: fn(Step<kind::Switch>, Body) -> Step<kind::Switch> = Step::<kind::Switch>::default;
}
