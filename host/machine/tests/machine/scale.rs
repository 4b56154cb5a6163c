//! Large runs, on a test thread's small stack. Work that grew with the square would never end.

use backstitch_machine::Status;

use crate::sim::Sim;

const STEPS: usize = 100_000;

fn steps(step: impl Fn(usize) -> String) -> String {
    (0..STEPS).fold("steps:\n".into(), |text: String, number| {
        text + &format!("  s{number}: {{uses: t/do{}}}\n", step(number))
    })
}

#[test]
fn a_chain_runs_and_is_undone() {
    let mut sim = Sim::of_large(&steps(|number| {
        if number == 0 {
            String::new()
        } else {
            format!(", wait_for: s{}", number - 1)
        }
    }));
    assert_eq!(
        (sim.run.status(), sim.ledger.undoable.len()),
        (Status::Succeeded, STEPS)
    );
    assert_eq!(
        (sim.undo(&[]).run.status(), sim.ledger.undoable.len()),
        (Status::Undone, 0)
    );
}

#[test]
fn a_fan_runs() {
    let sim = Sim::of_large(&steps(|_| String::new()));
    assert_eq!(
        (sim.run.status(), sim.ledger.undoable.len()),
        (Status::Succeeded, STEPS)
    );
}

#[test]
fn a_concurrent_map_runs() {
    let sim = Sim::of_large(&format!(
        "steps: {{m: {{map: {{pages: {{uses: t/pages, with: {{total: {STEPS}}}}}, concurrency: 64, keep: false, steps: {{s: {{uses: t/echo}}}}}}}}}}"
    ));
    assert_eq!(sim.outcome(), format!("succeeded: {STEPS}"));
}
