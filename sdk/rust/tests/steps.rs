//! Steps written with the SDK, run against its fake host.

use std::time::Duration;

use backstitch_sdk::host::Level;
use backstitch_sdk::prelude::*;
use backstitch_sdk::testing::Harness;

/// Charges a card.
#[derive(Deserialize, JsonSchema)]
struct Charge {
    /// What to charge.
    lines: Vec<Line>,
}

#[derive(Deserialize, JsonSchema)]
struct Line {
    cents: u64,
}

impl Step for Charge {
    type Output = u64;

    fn run(self, call: &Call) -> Result<u64> {
        let cents: u64 = self.lines.iter().map(|line| line.cents).sum();
        host::save_json("cents", &cents)?;
        let request = http::post("https://pay.test/charges")
            .query("note", "a&b é")
            .traced(call);
        request
            .bearer(&host::secret("TOKEN")?)
            .json(&cents)?
            .send()?
            .json()
    }
}

impl Compensate for Charge {
    fn compensate(self, _: &Call, reason: Failure) -> Result<Compensated<u64>> {
        host::log(Level::Warn, reason.code);
        Ok(host::load_json("cents")?.map_or(Compensated::Done, Compensated::Recovered))
    }
}

#[derive(Deserialize, JsonSchema)]
struct Pause {
    number: String,
}

impl Step for Pause {
    type Output = Outcome<u8>;

    fn run(self, _: &Call) -> Result<Outcome<u8>> {
        Ok(Outcome::Halt(host::run_body(&self.number.parse::<u8>()?)?))
    }
}

impl Undo for Pause {
    fn undo(self, _: &Call, seconds: u8) -> Result<()> {
        Err(Failure::pending().retry_after(Duration::from_secs(seconds.into())))
    }
}

plugin! { "charge" => Charge, "pause" => Pause }

fn charge() -> Harness {
    Harness::new(
        plugin(),
        "charge",
        json!({"lines": [{"cents": 2}, {"cents": 3}]}),
    )
}

#[test]
fn capabilities_follow_from_the_traits() {
    let can = |step| (plugin().can_undo(step), plugin().can_compensate(step));
    assert_eq!(
        ["charge", "pause", "other"].map(can),
        [(false, true), (true, false), (false, false)]
    );
}

#[test]
fn the_description_and_schema_come_from_the_type() {
    let step = &plugin().describe()[0];
    assert_eq!(
        (step.name, &*step.description),
        ("charge", "Charges a card.")
    );
    let lines = &step.args_schema["properties"]["lines"];
    assert_eq!(lines["description"], "What to charge.");
    assert_eq!(lines["items"]["required"], json!(["cents"]));
}

#[test]
fn bad_arguments_name_the_field_and_need_no_compensation() {
    let mut step = Harness::new(plugin(), "charge", json!({"lines": [{"cents": "2"}]}));
    let failure = step.run().unwrap_err();
    let message = "invalid arguments: `lines[0].cents`: invalid type: string \"2\", expected u64";
    assert_eq!(failure, Failure::invalid_arguments(message));
    assert_eq!(step.compensate(failure), Ok(Compensated::Done));
}

#[test]
fn a_request_carries_what_it_was_given() {
    let mut step = charge()
        .secret("TOKEN", "s3cret")
        .meta(json!({"traceparent": "00-ab-cd-01"}))
        .http(|_| Ok(http::Response::new(200, u64::MAX.to_string())));
    assert_eq!(step.run(), Ok(Outcome::Done(json!(u64::MAX))));
    let sent = &step.requests()[0];
    assert_eq!(sent.url, "https://pay.test/charges?note=a%26b%20%C3%A9");
    assert_eq!(sent.header("Authorization"), Some("Bearer s3cret"));
    assert_eq!(sent.header("traceparent"), Some("00-ab-cd-01"));
    assert_eq!(sent.body, b"5");
}

#[test]
fn an_error_status_is_a_failure_that_says_when_to_retry() {
    for retry_after in ["7", "Sun, 06 Nov 1994 08:49:37 GMT"] {
        let mut step = charge().secret("TOKEN", "s3cret").http(move |_| {
            let response = http::Response::new(503, r#"{"busy":true}"#);
            let response = response.with_header("Date", "Sun, 06 Nov 1994 08:49:30 GMT");
            Ok(response.with_header("Retry-After", retry_after))
        });
        let failure = step.run().unwrap_err();
        assert_eq!(
            failure.to_string(),
            "http_503: POST https://pay.test/charges: the server answered 503"
        );
        assert!(!failure.is_retry());
        let details = failure.details.unwrap();
        assert_eq!(
            (&details["retry_after_ms"], &details["body"]),
            (&json!(7000), &json!({"busy": true}))
        );
    }
}

#[test]
fn a_line_break_cannot_start_a_header() {
    let mut step = charge()
        .secret("TOKEN", "a\r\nx-admin: 1")
        .http(|_| unreachable!());
    assert_eq!(step.run().unwrap_err().code, "invalid_request");
}

#[test]
fn notes_reach_compensate() {
    let mut step = charge();
    let failure = step.run().unwrap_err();
    assert!(failure.message.contains("--secret TOKEN"), "{failure}");
    assert_eq!(
        step.compensate(failure),
        Ok(Compensated::Recovered(json!(5)))
    );
    assert_eq!(step.logs(), [(Level::Warn, "denied".into())]);
}

#[test]
fn a_wrapper_can_halt_and_its_undo_can_retry() {
    let mut step = Harness::new(plugin(), "pause", json!({"number": "4"})).body(Ok);
    assert_eq!(step.run(), Ok(Outcome::Halt(json!(4))));
    assert_eq!(
        step.undo(&json!(4)).unwrap_err().retry_delay(),
        Some(Duration::from_secs(4))
    );
}

#[test]
fn any_error_becomes_a_failure() {
    let failure = Harness::new(plugin(), "pause", json!({"number": "x"}))
        .run()
        .unwrap_err();
    assert_eq!(
        failure,
        Failure::new("error", "invalid digit found in string")
    );
}

#[test]
fn an_unsafe_request_that_may_have_acted_is_in_doubt() {
    for (status, is_in_doubt) in [
        (502, true),
        (504, true),
        (201, true),
        (500, false),
        (307, false),
    ] {
        let mut charge = Harness::new(plugin(), "charge", json!({"lines": []}))
            .secret("TOKEN", "t")
            .http(move |_| Ok(http::Response::new(status, "<html>")));
        assert_eq!(
            charge.run().unwrap_err().is_in_doubt(),
            is_in_doubt,
            "{status}"
        );
    }
}

#[test]
fn new_details_keep_a_doubt_unless_they_speak_of_it() {
    let doubted = || Failure::new("lost", "no receipt").in_doubt();
    let details = doubted().with_details(json!({"id": 7})).details.unwrap();
    assert_eq!(*details, json!({"id": 7, "in_doubt": true}));
    assert!(
        !doubted()
            .with_details(json!({"in_doubt": false}))
            .is_in_doubt()
    );
}

mod long_ids {
    use super::*;

    /// Places an order.
    #[derive(Deserialize, JsonSchema)]
    struct Order {
        #[schemars(extend("x-address" = "url"))]
        url: String,
    }

    #[derive(Deserialize, Serialize)]
    struct Placed {
        id: u128,
        total: Box<serde_json::value::RawValue>,
        note: String,
    }

    impl Step for Order {
        type Output = Placed;

        fn run(self, _: &Call) -> Result<Placed> {
            http::post(self.url).send()?.json()
        }
    }

    impl Undo for Order {
        fn undo(self, _: &Call, Placed { id, total, note }: Placed) -> Result<()> {
            http::delete(format!("{}/{id}/{total}/{note}", self.url))
                .send()
                .map(drop)
        }
    }

    plugin! { "order" => Order }

    #[test]
    fn an_answer_reaches_the_undo_whole() {
        let answer =
            r#"{"id": 123456789012345678901, "total": 0.10000000000000000001, "note": "a\ud83d"}"#;
        let mut step = Harness::new(plugin(), "order", json!({"url": "https://shop.test"}))
            .http(move |_| Ok(http::Response::new(201, answer)));
        let result = step.run().unwrap().into_result();
        step.undo(&result).unwrap();
        assert_eq!(
            step.requests()[1].url,
            "https://shop.test/123456789012345678901/0.10000000000000000001/a\u{FFFD}"
        );
    }
}
