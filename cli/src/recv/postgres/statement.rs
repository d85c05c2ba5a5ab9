//! The user's statement, and what a message gives to its parameters.

use std::{borrow::Cow, error::Error as StdError};

use bytes::BytesMut;
use onceq_client::Delivery;
use onceq_postgres::{
    Error,
    tokio_postgres::{
        Client, Statement,
        error::SqlState,
        types::{Format, IsNull, Kind, ToSql, Type, to_sql_checked},
    },
};

/// How many values a message has. See [`value`].
const PARAMETERS: usize = 10;
/// Any other might end the transaction, and so part the work from its id.
const VERBS: [&str; 9] = ["INSERT", "UPDATE", "DELETE", "MERGE", "SELECT", "WITH", "CALL", "DO", "NOTIFY"];

#[derive(Clone)]
pub(super) struct Sql {
    text: String,
    /// Whether each of `$1` and so on is in the text, if only in a string or a comment.
    is_mentioned: [bool; PARAMETERS],
}

/// A statement that the server has taken.
pub(super) struct Checked {
    sql: Sql,
    /// For the parameters whose types the server cannot infer, and else `UNKNOWN`.
    types: Vec<Type>,
    pub(super) has_parameters: bool,
}

impl Sql {
    pub(super) fn new(text: &str) -> Result<Self, String> {
        if !VERBS.iter().any(|verb| verb.eq_ignore_ascii_case(first_word(text))) {
            return Err(format!("--sql must be one statement that starts with one of {}", VERBS.join(", ")));
        }
        let is_mentioned =
            std::array::from_fn(|index| parameter_numbers(text).any(|number| number == index + 1));
        Ok(Self { text: text.into(), is_mentioned })
    }

    /// The server wants a type for every parameter up to the last, used or not. Where it can infer none, that is text.
    pub(super) async fn check(&self, client: &Client) -> Result<Checked, Error> {
        let mut types = Vec::new();
        loop {
            client.batch_execute("BEGIN").await?;
            let error = match client.prepare_typed(&self.text, &types).await {
                Ok(statement) => {
                    let count = statement.params().len();
                    // To ask about a type, the library prepares statements that it never closes. It remembers the answers.
                    let mut kinds = statement
                        .params()
                        .iter()
                        .chain(statement.columns().iter().map(|column| column.type_()));
                    let has_asked = kinds.any(|kind| Type::from_oid(kind.oid()).is_none());
                    drop(statement);
                    client
                        .batch_execute(if has_asked { "DEALLOCATE ALL; ROLLBACK" } else { "ROLLBACK" })
                        .await?;
                    if count > PARAMETERS {
                        return Err(too_many_parameters());
                    }
                    return Ok(Checked { sql: self.clone(), types, has_parameters: count > 0 });
                }
                Err(error) => Error::from(error),
            };
            let is_untyped = error.code() == Some(&SqlState::INDETERMINATE_DATATYPE);
            match parameter_numbers(&error.to_string()).next().filter(|_| is_untyped) {
                Some(number @ 1..=PARAMETERS) if types.get(number - 1) != Some(&Type::TEXT) => {
                    types.resize(types.len().max(number), Type::UNKNOWN);
                    types[number - 1] = Type::TEXT;
                }
                Some(number) if number > PARAMETERS => return Err(too_many_parameters()),
                _ if error.is_transient() => return Err(error),
                _ => return Err(Error::permanent(format!("--sql cannot be used: {error}"))),
            }
            client.batch_execute("ROLLBACK").await?;
        }
    }
}

impl Checked {
    /// Anew in each transaction, which suits poolers, and follows changes to the tables.
    pub(super) async fn prepare(&self, client: &Client) -> Result<Statement, Error> {
        client.prepare_typed(&self.sql.text, &self.types).await.map_err(|error| match Error::from(error) {
            // A type that is new since the check, about which the library can no longer ask.
            error if error.code() == Some(&SqlState::INVALID_SQL_STATEMENT_NAME) => {
                Error::transient(error.to_string())
            }
            error => error,
        })
    }

    pub(super) fn values<'a>(
        &self,
        statement: &Statement,
        message: &'a Delivery,
    ) -> Result<Vec<Value<'a>>, Error> {
        // One that is not used is null, so that it cannot be refused.
        let each = self.sql.is_mentioned.iter().take(statement.params().len()).zip(1..);
        each.map(
            |(is_used, number)| if *is_used { value(number, message).map(Value) } else { Ok(Value(None)) },
        )
        .collect()
    }
}

fn value(number: usize, message: &Delivery) -> Result<Option<Cow<'_, [u8]>>, Error> {
    let unreadable = |why: &dyn StdError| Error::permanent(format!("cannot read {}: {why}", message.id));
    let text = match number {
        1 => return message.bytes().map(Some).map_err(|why| unreadable(&why)),
        2 => Some(&message.id),
        3 => Some(&message.from),
        4 => message.key.as_ref(),
        5 => message.topic.as_ref(),
        6 => return Ok(Some(serde_json::to_vec(&message.headers).map_err(|why| unreadable(&why))?.into())),
        7 => Some(&message.sent_at),
        8 => message.group.as_ref(),
        9 => message.content_type.as_ref(),
        _ => message.content_encoding.as_ref(),
    };
    Ok(text.map(|text| text.as_bytes().into()))
}

fn too_many_parameters() -> Error {
    Error::permanent(format!("--sql cannot be used: a message has only the parameters $1 to ${PARAMETERS}"))
}

fn parameter_numbers(text: &str) -> impl Iterator<Item = usize> {
    text.split('$').skip(1).filter_map(|rest| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok())
}

/// After any comments and opening brackets.
fn first_word(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '(');
        text = match text.get(..2) {
            Some("--") => text.split_once(['\n', '\r']).map_or("", |(_, rest)| rest),
            // One comment within another leaves no word, and so is refused.
            Some("/*") => text[2..]
                .split_once("*/")
                .filter(|(inside, _)| !inside.contains("/*"))
                .map_or("", |(_, rest)| rest),
            _ => return text.split(|c: char| !c.is_ascii_alphabetic()).next().unwrap_or_default(),
        };
    }
}

/// Bytes that the server reads as the text of whichever type it wants, or takes as they are for `bytea`.
#[derive(Debug)]
pub(super) struct Value<'a>(Option<Cow<'a, [u8]>>);

impl ToSql for Value<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn StdError + Sync + Send>> {
        let Some(bytes) = &self.0 else { return Ok(IsNull::Yes) };
        out.extend_from_slice(bytes);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, wanted: &Type) -> Format {
        match wanted.kind() {
            Kind::Domain(base) => self.encode_format(base),
            _ if *wanted == Type::BYTEA => Format::Binary,
            _ => Format::Text,
        }
    }

    to_sql_checked!();
}
