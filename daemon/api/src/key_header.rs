//! The `Idempotency-Key` header. Its draft standard writes a key as a quoted string, and most clients
//! write it bare.

use std::borrow::Cow;

/// The key that a header's value stands for. Anything but one whole quoted string is the key itself.
pub fn read(value: &str) -> Cow<'_, str> {
    let unquote = || {
        let (mut key, mut rest) = (String::new(), value.strip_prefix('"')?.strip_suffix('"')?.chars());
        while let Some(c) = rest.next() {
            key.push(match c {
                '\\' => rest.next().filter(|escaped| matches!(escaped, '"' | '\\'))?,
                '"' => return None,
                plain => plain,
            });
        }
        Some(key)
    };
    unquote().map_or(value.into(), Cow::from)
}

/// The value for a key. It is bare unless that would be misread, since earlier releases knew no other form.
pub fn write(key: &str) -> Cow<'_, str> {
    if read(key) == key {
        return key.into();
    }
    format!("\"{}\"", key.replace('\\', "\\\\").replace('"', "\\\"")).into()
}

#[test]
fn only_a_whole_quoted_string_is_unquoted_and_every_key_reads_back() {
    for (value, key) in [(r#""order-17""#, "order-17"), (r#""a\"b\\""#, r#"a"b\"#), (r#""\"x\"""#, r#""x""#)]
    {
        assert_eq!((&*read(value), &*read(&write(value))), (key, value));
    }
    for bare in ["order-17", "\"", r#""a" "b""#, r#""a\n""#, r#""a\""#, r#"5" nails"#] {
        assert_eq!((&*read(bare), &*write(bare)), (bare, bare));
    }
}
