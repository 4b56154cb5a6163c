//! What the engine refuses, and how a step fails.

use backstitch::{Diagnostic, Diagnostics, Error, Failure, Grants, Resume, Start};
use serde_json::{Value, json};

use crate::support::{builder, run};

#[tokio::test]
async fn a_bad_workflow_is_reported_by_line() {
    let engine = builder().build().await.unwrap();
    let text = "steps:\n  first: {collect: 1}\n  second: {collect: 2, wait_for: frist}\n";
    let Err(Error::Workflow(problems)) = engine.load_text("bad.yaml", text).await else {
        panic!("it was not refused as a bad workflow");
    };
    let problems: Diagnostics = problems;
    assert_eq!((problems.reported().len(), problems.omitted()), (1, 0));
    let Diagnostic {
        file,
        line,
        column,
        message,
        help,
        ..
    } = problems.reported()[0].clone();
    let _: (&String, &String, &Option<String>) = (&file, &message, &help);
    let place: [usize; 2] = [line, column];
    assert_eq!((&*file, place), ("bad.yaml", [3, 34]));
    assert!(message.contains("frist") && help.unwrap().contains("first"));
    assert_eq!(problems.render(false), problems.to_string());
    assert_eq!(problems.to_string(), Error::from(problems).to_string());
}

#[tokio::test]
async fn each_refusal_has_its_variant() -> Result<(), Error> {
    let engine = builder().build().await?;
    let text = "{inputs: {a: integer, b: integer}, return: 1}";
    let refused = run(&engine, text, Start::new()).await;
    assert!(matches!(refused, Err(Error::Inputs(each)) if each.len() == 2));
    let finished = run(&engine, "return: 1", Start::new()).await?;
    let resumed = engine.resume(&finished.id, Resume::new()).await;
    assert!(matches!(resumed, Err(Error::Refused(_))));
    assert!(matches!(engine.run("none").await, Err(Error::NotFound(_))));
    assert!(matches!(
        Grants::new().allow_dir("no name"),
        Err(Error::Invalid(_))
    ));

    let why = || String::from("why");
    for error in [
        Error::Inputs(vec![why()]),
        Error::Invalid(why()),
        Error::NotFound(why()),
        Error::Refused(why()),
        Error::Unavailable(why()),
        Error::OverQuota(why()),
    ] {
        assert_eq!(error.to_string(), "why");
    }
    Ok(())
}

#[test]
fn a_failure_is_made_read_and_changed() {
    let mut failure = Failure::new("declined", "the card has expired").details(402);
    assert_eq!(failure.to_string(), "declined: the card has expired");
    let Failure {
        code,
        message,
        details,
        ..
    } = failure.clone();
    let parts: (String, String, Box<Value>) = (code, message, details);
    assert_eq!((&*parts.0, &*parts.2), ("declined", &json!(402)));

    failure.message = "no".into();
    let written = json!({"code": "declined", "message": "no", "details": 402});
    assert_eq!(serde_json::from_value::<Failure>(written).unwrap(), failure);
    assert_eq!(Failure::from(std::fmt::Error).code, "error");
}
