//! A well-behaved plugin for end-to-end tests. `cargo xtask plugins kit` builds it into
//! `target/plugins/kit.wasm`.

mod ledger;
mod script;
mod simple;

backstitch_sdk::plugin! {
    "call" => simple::WholeCall,
    "counter" => simple::Counter,
    "echo" => simple::Echo,
    "effect" => ledger::Effect,
    "emit" => simple::Emit,
    "emit_for_ever" => simple::EmitForEver,
    "fail" => simple::Fail,
    "guarded_effect" => ledger::GuardedEffect,
    "noop_undoable" => simple::NoopUndoable,
    "notes" => simple::Notes,
    "pages" => simple::Pages,
    "script" => script::Script,
    "sleep" => simple::Sleep,
    "wrap" => ledger::Wrap,
}

fn sleep(ms: u64) {
    if ms > 0 {
        std::thread::sleep(std::time::Duration::from_millis(ms));
    }
}
