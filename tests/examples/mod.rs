//! Every example does what its README says.

mod readme;

use std::fs;
use std::time::Duration;

use serde_json::{Value, json};

use self::readme::Example;
use crate::support::repository;

#[test]
fn hello_greets() {
    let mut hello = Example::new("hello");
    assert_eq!(hello.next().exits(0).json(), "Hello, Ada!");
    hello.run("test").exits(0);
}

#[test]
fn quickstart_writes_files_and_a_rollback_takes_them_back() {
    let mut quickstart = Example::new("quickstart");
    quickstart.next().exits(1).says("undone ledger");
    assert!(!quickstart.project.path("out").exists());

    let totals = json!({"invoices": 3, "cents": 6350});
    assert_eq!(quickstart.next().exits(0).json(), totals);
    let output = quickstart.output();
    let invoice = "Invoice 1001 for Ada\nGreen tea: 13.50\n";
    assert_eq!(output["invoices/1001.txt"], invoice);
    assert_eq!(output["ledger.csv"], quickstart.project.read("orders.csv"));
    assert_eq!(output["summary.json"].parse::<Value>().unwrap(), totals);

    let again = "run workflow.yaml --allow-dir data=. --fail-at summary";
    quickstart.run(again).exits(1).says("undone ledger");
    assert_eq!(quickstart.output(), output);
    quickstart.run("test").exits(0);
}

#[test]
fn checkout_succeeds_and_a_declined_card_puts_the_stock_back() {
    let mut checkout = Example::new("checkout");
    let shop = |it: &Example| {
        let counts = it.counts(["reservations", "charges", "shipments"]);
        (it.get("/stock/tea")["available"].take(), counts)
    };
    assert_eq!(shop(&checkout), (json!(10), [0, 0, 0]));
    assert_eq!(checkout.next().exits(0).json()["cents"], 900);
    let after_one_sale = (json!(8), [1, 1, 1]);
    assert_eq!(shop(&checkout), after_one_sale);

    let declined = checkout.next().exits(1);
    declined
        .says("the card was declined")
        .says("undone reserve");
    assert_eq!(shop(&checkout), after_one_sale);

    let buy = "run workflow.yaml -i card=4242424242424242";
    let unshipped = checkout.run(&format!("{buy} SERVICES --fail-at ship"));
    unshipped.exits(1).says("undone charge");
    assert_eq!(shop(&checkout), after_one_sale);
    checkout.run(buy).exits(1).says("--allow-http");
    checkout.run("test").exits(0);
}

#[test]
fn fetches_are_joined() {
    let mut fetches = Example::new("fetches");
    let quote = json!({"name": "Teapot", "available": 10, "cents": 2560, "currency": "GBP"});
    assert_eq!(fetches.next().exits(0).json(), quote);
    fetches.run("test").exits(0);
}

#[test]
fn order_rolls_back_across_workflows_and_its_picture_is_current() {
    let mut order = Example::new("order");
    let records = ["reservations", "charges", "invoices", "shipments"];
    let receipt = json!({"customer": "Ada", "cents": 1800, "method": "card"});
    assert_eq!(order.next().exits(0).json(), receipt);
    assert_eq!(order.counts(records), [2, 1, 0, 1]);

    order.next().exits(1).says("http_402");
    let place = |flags| order.run(&format!("run workflow.yaml SERVICES {flags}"));
    place("-i user=4").exits(1).says("Alan is suspended");
    place("-i user=1 --fail-at ship").exits(1);
    place("-i user=2 --fail-at ship").exits(1);
    assert_eq!(order.counts(records), [2, 1, 0, 1]);
    assert_eq!(place("-i user=2").exits(0).json()["method"], "invoice");
    assert_eq!(order.counts(records), [4, 1, 1, 2]);

    let picture = fs::read_to_string(repository().join("docs/images/order.svg")).unwrap();
    assert!(
        order.next().exits(0).stdout.lines().eq(picture.lines()),
        "draw docs/images/order.svg again, with the command in examples/order/README.md"
    );
    order.run("test").exits(0);
}

#[test]
fn polling_ends_when_the_export_is_done_or_at_its_limit() {
    let mut polling = Example::new("polling");
    let done = json!({"polls": 4, "percent": 100});
    assert_eq!(polling.next().exits(0).json(), done);
    polling.next().exits(1).says("only 50% done");
    assert_eq!(polling.counts(["exports"]), [1]);
    polling.run("test").exits(0);
}

#[test]
fn a_transaction_is_committed_or_abandoned() {
    let mut transaction = Example::new("transaction");
    let balances = json!({"current": 7500, "savings": 2500});
    assert_eq!(transaction.next().exits(0).json(), balances);
    assert_eq!(transaction.get("/accounts"), balances);

    transaction.next().exits(1).says("transfer[0]/debit");
    assert_eq!(transaction.get("/accounts"), balances);
    assert_eq!(transaction.counts(["transactions"]), [0]);
    transaction.next().exits(0);
}

#[test]
fn the_audit_trail_outlasts_a_rollback() {
    let mut audit = Example::new("audit");
    for folder in ["out/site", "out/trail"] {
        fs::create_dir_all(audit.project.path(folder)).unwrap();
    }
    audit.next().exits(0);
    audit.next().exits(1);
    let output = audit.output();
    assert_eq!(output["site/notice.txt"], "The shop is closed on Monday.");
    assert!(!output.contains_key("site/drafts/notice.txt"));

    let brief = |line: &str| {
        let line: Value = line.parse().unwrap();
        let words = [&line["what"], &line["detail"]].map(|word| word.as_str().unwrap());
        words.join(" ").trim().to_owned()
    };
    let trail: Vec<_> = output["trail/audit.jsonl"].lines().map(brief).collect();
    assert_eq!(
        trail.join(", "),
        "opened ada, run_start draft, run_complete draft, run_start publish, \
         run_complete publish, succeeded, \
         opened grace, run_start draft, run_complete draft, run_start publish, \
         run_error publish, undo_start draft, undo_complete draft, failed injected"
    );
    audit.next().exits(0);
}

#[test]
fn a_claim_is_paid_on_approval_and_withdrawn_on_a_timeout() {
    let mut approval = Example::new("approval");
    let files = |it: &Example| Vec::from_iter(it.output().into_keys()).join(" ");
    approval.next().exits(3).says("claim-17");
    assert_eq!(files(&approval), "pending/ pending/17.json");
    let paid = json!({"paid": 4200, "approved_by": "Ada"});
    assert_eq!(approval.next().exits(0).json(), paid);
    assert_eq!(files(&approval), "paid/ paid/17.json pending/");

    approval.next().exits(3);
    // The timer was set before that command ended, so after this it is due.
    std::thread::sleep(Duration::from_secs(2));
    approval.next().exits(1).says("decision: timeout");
    assert_eq!(files(&approval), "paid/ paid/17.json pending/");
    approval.run("test").exits(0);
}

#[test]
fn a_trip_is_booked_whole_or_not_at_all() {
    let mut trip = Example::new("trip");
    let purchases = ["flights", "hotels", "cars", "charges"];
    let booked = json!({"city": "Lisbon", "cents": 63_000});
    assert_eq!(trip.next().exits(0).json(), booked);
    assert_eq!(trip.counts(purchases), [1; 4]);

    trip.next().exits(1).says("undone flight");
    let declined = trip.run("run workflow.yaml SERVICES -i card=4000000000000002");
    declined.exits(1).says("undone car");
    assert_eq!(trip.counts(purchases), [1; 4]);
    trip.run("test").exits(0);
}

#[test]
fn etl_loads_two_destinations_and_a_failed_load_undoes_the_other() {
    let mut etl = Example::new("etl");
    let result = etl.next().exits(0).says("http_503").json();
    let report = result["report"].as_str().unwrap();
    let report = report.strip_prefix("/data/out/").unwrap();
    let output = etl.output();
    let counts = "Read 8 rows of users.csv.\nLoaded 5, and rejected 3.\n";
    assert_eq!(output[report], counts);

    // Rows are written as they finish.
    let sorted = |name: &str| {
        let mut lines: Vec<_> = output[name].lines().collect();
        lines[1..].sort_unstable();
        lines
    };
    assert_eq!(
        sorted("warehouse.csv"),
        [
            "id,name,email,country,currency",
            "1,Ada Lovelace,ada@example.com,GB,GBP",
            "2,Grace Hopper,grace@example.com,US,USD",
            "4,\"Hamilton; Margaret\",margaret@example.com,US,USD",
            "5,Kurt Gödel,kurt@example.com,AT,EUR",
            "8,Barbara Liskov,barbara@example.com,US,USD",
        ]
    );
    assert_eq!(
        sorted(&report.replace("report.txt", "rejects.csv")),
        [
            "id,name,email,country,problem",
            "3,Edsger Dijkstra,,NL,no email address",
            "6,Alan Turing,alan.example.com,GB,no email address",
            "7,Nemo,nemo@example.com,XX,unknown country",
        ]
    );
    let imports = etl.get("/imports");
    assert_eq!(imports[0]["contacts"].as_array().unwrap().len(), 5);

    let again = etl.next().exits(1);
    again.says("http_409").says("undone warehouse[0]/append");
    assert_eq!((etl.output(), etl.get("/imports")), (output, imports));
    etl.run("test").exits(0);
}
