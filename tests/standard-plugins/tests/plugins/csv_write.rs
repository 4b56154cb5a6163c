//! What `csv/write` puts in a file.

use serde_json::{Value, json};

use crate::harness::{World, assert_fails};

/// The file after the write. Also checks that undo brings back the file before it.
fn write(before: Option<&str>, mut args: Value) -> String {
    let world = World::new();
    before.inspect(|text| world.put("out.csv", text));
    let tree = world.tree();
    args["path"] = json!("/data/out.csv");
    let step = world.step("csv/write", args);
    step.run().unwrap();
    let after = world.text("out.csv");
    step.undo().unwrap();
    assert_eq!(world.tree(), tree);
    after
}

#[test]
fn a_new_file_gets_a_header() {
    let rows = json!([{"b": 1, "a": null}, {"a": [true], "c": "x \"y\",\nz"}]);
    for (args, expected) in [
        (
            json!({"rows": rows}),
            "b,a,c\n1,,\n,[true],\"x \"\"y\"\",\nz\"\n",
        ),
        (json!({"rows": rows, "columns": ["b"]}), "b\n1\n\"\"\n"),
        (json!({"rows": [], "columns": ["a", "b"]}), "a,b\n"),
        (json!({"rows": [[1, 2], [3]]}), "1,2\n3\n"),
        (
            json!({"row": [1, 2], "columns": ["a", "b"], "delimiter": "tab"}),
            "a\tb\n1\t2\n",
        ),
        (
            json!({"row": {"a": 1}, "bom": true, "crlf": true}),
            "\u{FEFF}a\r\n1\r\n",
        ),
    ] {
        assert_eq!(write(None, args), expected);
    }
}

#[test]
fn a_file_that_is_there_keeps_its_shape() {
    for (before, added) in [
        ("", "a,b\n1,2\n"),
        ("\u{FEFF}", "a,b\n1,2\n"),
        ("b,c,a\nx,y,z", "\n2,,1\n"),
        ("a,b", "\n1,2\n"),
        ("\u{FEFF}\"a\";\"b\"\r\n", "1;2\r\n"),
        ("Title\n\na \t b\n", "1\t2\n"),
    ] {
        let after = write(Some(before), json!({"row": {"a": 1, "b": 2}}));
        assert_eq!(after, format!("{before}{added}"));
    }
}

#[test]
fn formulas_stay_text_and_numbers_stay_numbers() {
    let row = json!({"=h": "=1+1", "b": "@SUM(A1)", "c": " +cmd", "d": "-2+3", "e": "-2.5", "f": -1, "g": "\tx"});
    assert_eq!(
        write(Some("'=h,b,c,d,e,f,g\n"), json!({"row": row})),
        "'=h,b,c,d,e,f,g\n'=1+1,'@SUM(A1),' +cmd,'-2+3,-2.5,-1,\"'\tx\"\n"
    );
    assert_eq!(write(None, json!({"row": {"=h": "=1"}})), "'=h\n'=1\n");
    assert_eq!(
        write(None, json!({"row": ["=1"], "formulas": true})),
        "=1\n"
    );
}

#[test]
fn what_is_written_reads_back() {
    let mut rng = fastrand::Rng::with_seed(1);
    let alphabet = ['x', 'é', ' ', ',', ';', '|', '"', '\n', '\r', '\t'];
    let mut cell = || {
        format!(
            "x{}",
            String::from_iter((0..rng.u8(..6)).map(|_| alphabet[rng.usize(..10)]))
        )
    };
    let rows = Value::from_iter((0..200).map(|_| json!({"a": cell(), "b": cell()})));
    let world = World::new();
    world
        .run("csv/write", json!({"path": "/data/out.csv", "rows": rows}))
        .unwrap();
    assert_eq!(
        world.pages("csv/read", json!({"path": "/data/out.csv"}), 64),
        Ok(rows)
    );
}

#[test]
fn rows_that_do_not_fit_are_refused_and_nothing_is_written() {
    let cases: [(&[u8], _, _, _); 5] = [
        (
            b"a;b\n",
            json!([{"a": 1, "c": 2}]),
            "missing_column",
            "no column \"c\", only \"a\", \"b\"",
        ),
        (
            b"a\n",
            json!([{"a": 1}, 2]),
            "invalid_arguments",
            "`rows[1]` is neither",
        ),
        (
            b"a\n",
            json!([{"a": 1}, [2]]),
            "invalid_arguments",
            "`rows[1]` is a list among maps",
        ),
        (
            b"a\n\xE9x\n",
            json!([{"a": "é"}]),
            "encoding",
            "not in UTF-8",
        ),
        (
            b"\xFF\xFEa\0\n\0",
            json!([{"a": 1}]),
            "encoding",
            "in UTF-16",
        ),
    ];
    for (before, rows, code, words) in cases {
        let world = World::new();
        world.put("out.csv", before);
        let tree = world.tree();
        assert_fails(
            world.run("csv/write", json!({"path": "/data/out.csv", "rows": rows})),
            code,
            words,
        );
        assert_eq!(world.tree(), tree);
    }
}
