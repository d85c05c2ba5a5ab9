//! An outbox table: what its columns are, and the statement that takes its first rows.

use onceq_postgres::{
    Error,
    tokio_postgres::{Client, types::Type},
};

use super::row::{OPTIONAL_COLUMNS, Row};
use crate::{
    input::LARGEST_BODY,
    postgres::{LIMIT_IDLE_TIME, LOCK_SPACE, quoted},
};

/// No more rows are taken once they add up to this.
const BATCH_BYTES: usize = 4 << 20;

const FIND: &str = "
    SELECT class.oid, nspname::text, relname::text, relkind IN ('r', 'p'),
        concat_ws('/', (SELECT system_identifier FROM pg_control_system()),
            (SELECT oid FROM pg_database WHERE datname = current_database()), class.oid)
    FROM pg_class class JOIN pg_namespace ON pg_namespace.oid = relnamespace
    WHERE class.oid = to_regclass($1)";

/// Those of the primary key come first, in its order.
const COLUMNS: &str = "
    SELECT attname::text, coalesce(nullif(typbasetype, 0), atttypid), array_position(conkey, attnum) IS NOT NULL,
        attidentity <> '' OR coalesce(pg_get_expr(adbin, adrelid) LIKE 'nextval(%', false)
    FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
        LEFT JOIN pg_constraint ON conrelid = attrelid AND contype = 'p'
        LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
    WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
    ORDER BY array_position(conkey, attnum), attnum";

pub(super) struct Table {
    /// Tells it from every other table, in any database of any server but a copy of this one.
    pub(super) identity: String,
    pub(super) is_json: bool,
    pub(super) has_optional_columns: bool,
    pub(super) warning: Option<String>,
    channel: String,
    begin: String,
    delete: String,
}

struct Column {
    name: String,
    kind: Option<Type>,
    is_in_primary_key: bool,
    is_serial: bool,
}

impl Table {
    /// The server reads `name` as it would in a statement, so it may have a schema and quotes.
    pub(super) async fn find(client: &Client, name: &str) -> Result<Self, Error> {
        let unusable = |why: &str| Error::permanent(format!("--table {name} cannot be used: {why}"));
        let found =
            client.query_typed_opt(FIND, &[(&name, Type::TEXT)]).await.map_err(|error| match Error::from(
                error,
            ) {
                error if error.is_transient() => error,
                error => unusable(&error.to_string()),
            })?;
        let found = found
            .ok_or_else(|| unusable("there is no such table; as in SQL, capitals need double quotes"))?;
        let (oid, own_name): (u32, &str) = (found.try_get(0)?, found.try_get(2)?);
        if !found.try_get::<_, bool>(3)? {
            return Err(unusable("it is not a table"));
        }
        let mut columns = Vec::new();
        for row in client.query_typed(COLUMNS, &[(&oid, Type::OID)]).await? {
            columns.push(Column {
                name: row.try_get(0)?,
                kind: Type::from_oid(row.try_get(1)?),
                is_in_primary_key: row.try_get(2)?,
                is_serial: row.try_get(3)?,
            });
        }
        let body = columns
            .iter()
            .find(|column| column.name == "body")
            .ok_or_else(|| unusable("it has no column `body`"))?;
        let first = columns
            .first()
            .filter(|column| column.is_in_primary_key)
            .ok_or_else(|| unusable("it has no primary key"))?;
        let is_unordered = first.kind == Some(Type::UUID) && !columns.iter().any(|column| column.is_serial);
        Ok(Self {
            identity: found.try_get(4)?,
            is_json: matches!(body.kind, Some(Type::JSON | Type::JSONB)),
            has_optional_columns: columns
                .iter()
                .any(|column| OPTIONAL_COLUMNS.contains(&column.name.as_str())),
            warning: is_unordered.then(|| {
                format!("rows go in the order of their UUIDs, since {name} has no serial or identity column")
            }),
            channel: quoted(own_name),
            // Relays take turns, so that each sends only what follows the other's rows.
            begin: format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED; {LIMIT_IDLE_TIME}; SELECT pg_advisory_xact_lock({LOCK_SPACE}, ({})::integer)",
                oid.cast_signed()
            ),
            delete: delete(&format!("{}.{}", quoted(found.try_get(1)?), quoted(own_name)), &columns, body),
        })
    }

    pub(super) async fn listen(&self, client: &Client) -> Result<(), Error> {
        Ok(client.batch_execute(&format!("LISTEN {}", self.channel)).await?)
    }

    /// Takes up to `count` rows, in order, other than those with these versions. The transaction is left open.
    pub(super) async fn begin_and_delete(
        &self,
        client: &Client,
        count: usize,
        except: &[Vec<u8>],
    ) -> Result<Vec<Row>, Error> {
        client.batch_execute(&self.begin).await?;
        let rows = client
            .query_typed(&self.delete, &[(&(count as i64), Type::INT8), (&except, Type::BYTEA_ARRAY)])
            .await?;
        rows.into_iter().map(Row::new).collect()
    }
}

/// Its columns are those that [`Row`] reads. It gives its own names to all that it selects, so that none can clash with the table's.
fn delete(table: &str, columns: &[Column], body: &Column) -> String {
    let of_row = |column: &Column| format!("t.{}", quoted(&column.name));
    let key: Vec<_> = columns.iter().filter(|column| column.is_in_primary_key).map(of_row).collect();
    let order =
        columns.iter().find(|column| column.is_serial).map_or(key.clone(), |serial| vec![of_row(serial)]);
    let names = |prefix: &str, count: usize| {
        (0..count).map(|nth| format!("{prefix}{nth}")).collect::<Vec<_>>().join(", ")
    };
    let (key_names, order_names) = (names("key", key.len()), names("order", order.len()));
    // For one column, this form is sure to use the index.
    let is_chosen = match &key[..] {
        [one] => format!("{one} = ANY (ARRAY(SELECT {key_names} FROM chosen))"),
        several => format!("({}) IN (SELECT {key_names} FROM chosen)", several.join(", ")),
    };
    let (key, order) = (key.join(", "), order.join(", "));
    // A primary key can be used again, as after TRUNCATE, but not by the same transaction.
    let version = format!("record_send(ROW({key}, t.xmin))");
    let (body, bytes) = match body.kind {
        Some(Type::BYTEA) => ("t.body::bytea", "t.body::bytea"),
        _ => ("t.body::text", "convert_to(t.body::text, 'UTF8')"),
    };
    let optional = OPTIONAL_COLUMNS.map(|name| {
        columns
            .iter()
            .find(|column| column.name == name)
            .map_or("NULL::text".into(), |column| of_row(column) + "::text")
    });
    let sizes: Vec<_> = optional
        .iter()
        .map(String::as_str)
        .chain([body])
        .map(|value| format!("coalesce(octet_length({value}), 0)::bigint"))
        .collect();
    let (size, optional, optional_names) =
        (sizes.join(" + "), optional.join(", "), names("optional", OPTIONAL_COLUMNS.len()));
    format!(
        "WITH head ({key_names}, {order_names}, size) AS (
             SELECT {key}, {order}, {size} FROM {table} t WHERE {version} <> ALL ($2) ORDER BY {order} LIMIT $1),
         chosen AS (
             SELECT * FROM (SELECT *, sum(size) OVER (ORDER BY {order_names} ROWS UNBOUNDED PRECEDING) - size AS earlier FROM head) sums
             WHERE earlier < {BATCH_BYTES}),
         gone (name, version, has_body, body, {optional_names}, {order_names}) AS (
             DELETE FROM {table} t WHERE {is_chosen}
             RETURNING ROW({key})::text, {version}, t.body IS NOT NULL,
                 CASE WHEN octet_length({body}) <= {LARGEST_BODY} THEN {bytes} END, {optional}, {order})
         SELECT name, version, has_body, body, {optional_names} FROM gone ORDER BY {order_names}"
    )
}
