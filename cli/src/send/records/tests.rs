use clap::{Args, Command, FromArgMatches};

use super::*;

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn split(flags: &str, bytes: &[u8], chunk_size: usize) -> (Found, Result<()>) {
    let command = Format::augment_args(Command::new("send").no_binary_name(true));
    let format = Format::from_arg_matches(&command.get_matches_from(flags.split(' '))).unwrap();
    let (mut splitter, mut found) = (format.splitter("input"), Found::default());
    let result =
        bytes.chunks(chunk_size).chain([&[][..]]).try_for_each(|chunk| splitter.feed(chunk, &mut found));
    (found, result)
}

/// The same in every encoding that shows, however it is cut into reads.
#[track_caller]
fn assert_records(flags: &str, text: &str, wanted: &[(u64, &str)]) {
    for text in [text.to_owned(), format!("\u{feff}{text}")] {
        for bytes in
            [text.clone().into_bytes(), utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes)]
        {
            for chunk_size in [1, 2, 3, 7, 1000] {
                let (found, result) = split(flags, &bytes, chunk_size);
                result.unwrap();
                let got =
                    found.records.iter().map(|record| (record.line, str::from_utf8(&record.bytes).unwrap()));
                assert_eq!(got.collect::<Vec<_>>(), wanted, "{bytes:?} in chunks of {chunk_size}");
            }
        }
    }
}

#[test]
fn lines_end_either_way_and_empty_ones_are_left_out() {
    let text = "one\r\n\r\ngröße 注文 🦀\n  \nlast";
    assert_records("--lines", text, &[(1, "one"), (3, "größe 注文 🦀"), (4, "  "), (5, "last")]);
    assert_records("--lines --skip-lines 4", text, &[(5, "last")]);
}

#[test]
fn a_short_first_line_does_not_wait_for_more() {
    for line in ["a\n", "é\n"] {
        let mut found = Found::default();
        Format::default().splitter("input").feed(line.as_bytes(), &mut found).unwrap();
        assert_eq!(found.records, [Record { line: 1, bytes: line.trim().into(), is_unfinished: false }]);
    }
}

#[test]
fn bytes_that_are_not_utf8_pass_unchanged_in_lines_unless_their_encoding_is_named() {
    let first = |flags| split(flags, b"caf\xe9 \x80\n\x00\x01\n", 64).0.records.remove(0).bytes;
    assert_eq!(first("--lines"), b"caf\xe9 \x80");
    assert_eq!(first("--lines --encoding windows-1252"), "café €".as_bytes());
    assert_eq!(first("--csv --encoding latin-1"), "café €".as_bytes());
}

#[test]
fn a_line_break_in_quotes_stays_in_its_row_with_any_separator_and_line_end() {
    for (separator, end) in [(",", "\n"), (";", "\r\n"), ("\t", "\r\n"), ("|", "\n"), (",", "\r")] {
        let text = "item,note/1,\"two/lines, \"\"quoted\"\"\"/,,//2,5\" nails"
            .replace(',', separator)
            .replace('/', end);
        let quoted = format!("1{separator}\"two{end}lines{separator} \"\"quoted\"\"\"");
        let (header, nails) = (format!("item{separator}note"), format!("2{separator}5\" nails"));
        assert_records("--csv", &text, &[(1, &header), (2, &quoted), (6, &nails)]);
        assert_records("--csv --csv-header skip", &text, &[(2, &quoted), (6, &nails)]);
        let repeated = [&quoted, &nails].map(|row| format!("{header}\n{row}"));
        assert_records("--csv --csv-header repeat", &text, &[(2, &repeated[0]), (6, &repeated[1])]);
    }
}

#[test]
fn a_separator_can_be_named_by_a_flag_or_as_excel_does_and_a_title_skipped() {
    assert_records("--csv", ",,\na\n|\n;", &[(2, "a"), (3, "|"), (4, ";")]);
    assert_records("--csv --separator :", "a,\"b:\"c\nd\"\n", &[(1, "a,\"b:\"c\nd\"")]);
    assert_records(
        "--csv --csv-header skip",
        "sep=;\r\na;b\r\n1,\"5;2\r\n3;4",
        &[(3, "1,\"5;2"), (4, "3;4")],
    );
    assert_records("--csv --csv-header skip --skip-lines 2", "\"Sales\r\n\r\na,b\r\n1,2\r\n", &[(4, "1,2")]);
    let (found, _) = split("--csv --csv-header repeat", b"Sales,,\nMonday\na,b,c\n1,2,3\n", 64);
    assert!(found.warnings.len() == 1 && found.warnings[0].ends_with("--skip-lines 2"));
}

#[test]
fn the_items_of_an_array_are_sent_as_they_are_written() {
    let text = " [\r\n {\"a\": [1, {\"b\": \"],\\\"\"}]} ,\n 1.10, \"é\",\nnull,[]\n]\n";
    let wanted = [(2, r#"{"a": [1, {"b": "],\""}]}"#), (3, "1.10"), (3, "\"é\""), (4, "null"), (4, "[]")];
    assert_records("--json-array", text, &wanted);
    assert_records("--json-array", " [ ] ", &[]);
}

#[test]
fn bad_input_is_refused_by_line_after_the_good_records() {
    let cut_utf16 = [utf16("\u{feff}good\nbad", u16::to_le_bytes), vec![b'x']].concat();
    for (flags, bytes, good, names) in [
        ("--lines", &cut_utf16[..], 1, "line 2 is not valid UTF-16"),
        ("--csv", b"a,b\ncaf\xe9,2\n", 1, "line 2 has the byte 0xE9"),
        ("--csv", b"a,b\n1,\"open\n2,x\n", 1, "line 2 is never closed"),
        ("--csv", b"a,b\n1,\"open\n2,\"x\"\n", 1, "line 2 is closed in the middle of a field in line 3"),
        ("--json-array", b"{\"a\": 1}\n{\"a\": 2}\n", 0, "--lines"),
        ("--json-array", b"[1]\n[2]\n", 1, "line 2 has more"),
        ("--json-array", b"[1,\n{\"a\": 2", 1, "starts in line 2"),
        ("--json-array", b"[1,\n{a: 2}]", 1, "item 2, which starts in line 2"),
        ("--json-array", b"[1 2]", 0, "item 1"),
        ("--json-array", b"[1,]", 1, "a comma too many"),
        ("--json-array", b"", 0, "empty"),
    ] {
        let (found, result) = split(flags, bytes, 64);
        let error = result.unwrap_err().to_string();
        assert!(found.records.len() == good && error.contains(names), "{error}, after {:?}", found.records);
    }
}

#[test]
fn lines_warn_once_of_what_is_plainly_csv_or_an_array_and_of_nothing_else() {
    for (text, names) in [
        ("[\n  {\"a\": 1},\n  {\"a\": 2}\n]\n", Some("--json-array")),
        ("[{\"a\": 1},\n{\"a\": 2}]", Some("--json-array")),
        ("[1, 2, 3]\n", Some("--json-array")),
        ("1,a\n2,\"two\nlines\"\n3,\"and\nmore\"\n", Some("--csv")),
        ("item;price\napples;1,5\n", Some("--csv")),
        ("one\rtwo\r", Some("carriage returns")),
        ("[1, 2]\n[3, 4]\n", None),
        ("[2026-12-21 09:00] started\n[2026-12-21 09:01] 5\" left\n", None),
        ("{\"a\":\"x,\",\"b\":1}\n{\"a\":\"\\\"\",\"b\":2}\n", None),
        ("Hello, world\nGoodbye, world\n", None),
        ("level=info,a=1\nlevel=warn,a=2\n", None),
    ] {
        let warnings = split("--lines", text.as_bytes(), 64).0.warnings;
        assert_eq!(warnings.len(), usize::from(names.is_some()), "{text}");
        assert!(names.is_none_or(|names| warnings[0].contains(names)), "{warnings:?}");
    }
}
