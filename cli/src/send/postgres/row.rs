//! A row of an outbox table, and the message that it becomes.

use onceq_client::Message;
use onceq_postgres::{Error, tokio_postgres};
use serde_json::{Map, Value};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::table::Table;
use crate::send::Send;

pub(super) const OPTIONAL_COLUMNS: [&str; 5] =
    ["key", "group", "content_type", "content_encoding", "headers"];
/// The place of the first of them, after the name, the version, whether there is a body, and the body.
const FIRST_OPTIONAL: usize = 4;

pub(super) struct Row {
    /// Its primary key, for people.
    pub(super) name: String,
    /// Its primary key, and the transaction that wrote it.
    pub(super) version: Vec<u8>,
    columns: tokio_postgres::Row,
}

impl Row {
    pub(super) fn new(columns: tokio_postgres::Row) -> Result<Self, Error> {
        Ok(Self { name: columns.try_get(0)?, version: columns.try_get(1)?, columns })
    }

    /// A column that is not null wins over its flag.
    pub(super) fn message(&self, table: &Table, send: &Send) -> Result<Message, String> {
        let unreadable = |error| Error::from(error).to_string();
        let body: &[u8] = match (
            self.columns.try_get(2).map_err(unreadable)?,
            self.columns.try_get(3).map_err(unreadable)?,
        ) {
            (true, Some(body)) => body,
            (true, None) => return Err("its body is larger than any node takes".into()),
            (false, _) => return Err("its body is null".into()),
        };
        let [key, group, content_type, content_encoding, headers] = std::array::from_fn(|nth| {
            self.columns.try_get::<_, Option<String>>(FIRST_OPTIONAL + nth).map_err(unreadable)
        });
        let mut message = send.message(body.into());
        message.key = Some(match key? {
            // A message that is sent alone has its key in an HTTP header, where such a key would not stay as it is.
            Some(key) if key.is_empty() || key.trim() != key || key.contains(char::is_control) => {
                return Err(
                    "its key is empty, has a control character, or starts or ends with a space".into()
                );
            }
            Some(key) => key,
            None => self.own_key(table, body),
        });
        message.group = group?.or(message.group);
        message.content_type =
            content_type?.or(message.content_type).or(table.is_json.then(|| "application/json".into()));
        message.content_encoding = content_encoding?.or(message.content_encoding);
        if let Some(headers) = headers? {
            let headers: Option<Map<_, _>> =
                serde_json::from_str(&headers).map_err(|_| "its headers are not a JSON object")?;
            for (name, value) in headers.into_iter().flatten() {
                match value {
                    Value::Null => None,
                    Value::String(text) => message.headers.insert(name.to_ascii_lowercase(), text),
                    other => message.headers.insert(name.to_ascii_lowercase(), other.to_string()),
                };
            }
        }
        Ok(message)
    }

    /// The same at each attempt, also on a promoted standby. The body counts too, since a database
    /// that has gone back in time uses both its keys and its transactions' numbers again.
    fn own_key(&self, table: &Table, body: &[u8]) -> String {
        let parts = [table.identity.as_bytes(), &self.version, &xxh3_64(body).to_be_bytes()];
        format!("row-{:032x}", xxh3_128(&parts.concat()))
    }
}
