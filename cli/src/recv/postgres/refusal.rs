//! Which of the database's errors are a message's own fault.

use onceq_postgres::tokio_postgres::error::{DbError, SqlState};

/// Any other error would strike the next message too, and must not turn a whole queue into dead letters.
pub(super) fn is_about_the_row(error: &DbError) -> bool {
    // Some types, such as tsquery, refuse a value with the code for a slip in the statement.
    let is_in_a_parameter = error.where_().is_some_and(|place| place.starts_with("unnamed portal parameter"));
    match error.code().code().as_bytes() {
        _ if *error.code() == SqlState::SEQUENCE_GENERATOR_LIMIT_EXCEEDED => false,
        // Too many rows, bad data, a constraint, a trigger's change, a view's check, and a value beyond a limit.
        [b'2', b'1' | b'2' | b'3' | b'7', ..] | [b'4', b'4', ..] | [b'5', b'4', ..] => true,
        // PostgreSQL's own classes, but for that of RAISE and ASSERT.
        [b'0'..=b'5' | b'7' | b'F' | b'H' | b'X', ..] => is_in_a_parameter,
        _ => true,
    }
}
