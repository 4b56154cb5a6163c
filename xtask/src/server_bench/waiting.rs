//! The memory that many tenants' waiting runs take, and how soon a server that has them is back.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use super::fixture::{Fixture, Server};

const TENANTS: usize = 1000;
const RUNS_EACH: usize = 100;
const CLIENTS: usize = 20;

/// Each tenant's differs, so that they share no plan. Even runs wait for a payload, and odd ones sleep.
fn workflow(tenant: usize) -> String {
    format!(
        "
plugins: {{kit: kit.wasm}}
inputs: {{n: integer}}
steps:
  reserve: {{uses: kit/noop_undoable, with: {{tenant: {tenant}}}}}
  nap: {{sleep: 1d, wait_for: reserve, when: '${{{{ inputs.n is odd }}}}'}}
  approve: {{interrupt: {{correlation_id: 'order-${{{{ inputs.n }}}}', timeout: 2d}}, wait_for: nap}}
"
    )
}

pub fn run(fixture: &Fixture) -> Result<()> {
    let tokens: Vec<_> = (0..TENANTS)
        .map(|number| fixture.add_tenant(&format!("tenant-{number}")))
        .collect::<Result<_>>()?;
    let server = fixture.serve()?;
    for (number, token) in tokens.iter().enumerate() {
        fixture.deploy(&server, token, "order", &workflow(number))?;
    }
    let began = Instant::now();
    std::thread::scope(|scope| {
        let clients = tokens
            .chunks(TENANTS / CLIENTS)
            .map(|tokens| scope.spawn(|| start_runs(&server, tokens)));
        clients
            .collect::<Vec<_>>()
            .into_iter()
            .try_for_each(|client| client.join().expect("it does not panic"))
    })?;
    while server.metric("runs_in_memory")? > 0 {
        std::thread::sleep(Duration::from_millis(50));
    }
    let peak = server.peak_memory()?;
    println!(
        "{} runs of {TENANTS} tenants came to wait in {:.0?}; peak resident memory {peak} MiB",
        TENANTS * RUNS_EACH,
        began.elapsed()
    );

    drop(server);
    let began = Instant::now();
    let server = fixture.serve()?;
    let ready = began.elapsed();
    for token in &tokens {
        let mut client = server.connect(token)?;
        ensure!(
            client.json("GET /v1/tenant", "")?["active_runs"] == RUNS_EACH,
            "a run was lost"
        );
        ensure!(
            client.json("POST /v1/interrupts/order-0?wait=60s", "true")?["result"] == true,
            "a run did not carry on"
        );
    }
    let again = server.peak_memory()?;
    println!(
        "ready {ready:.0?} after kill -9; peak {again} MiB once a run of each tenant had been answered"
    );
    ensure!(peak.max(again) <= 300, "it must fit in 300 MiB");
    ensure!(
        ready <= Duration::from_secs(2),
        "it must be ready within 2 s"
    );
    Ok(())
}

fn start_runs(server: &Server, tokens: &[String]) -> Result<()> {
    for token in tokens {
        let mut client = server.connect(token)?;
        for n in 0..RUNS_EACH {
            client.json(
                "POST /v1/workflows/order/runs",
                &json!({"inputs": {"n": n}}).to_string(),
            )?;
        }
    }
    Ok(())
}
