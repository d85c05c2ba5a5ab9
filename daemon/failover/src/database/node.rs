//! Who is active: heartbeats, and raising the epoch.

use std::time::Duration;

use onceq_api::{Process, Role};
use onceq_common::build;
use onceq_postgres::{
    Error,
    tokio_postgres::{Row, types::Type},
};
use onceq_store::replication::{Epoch, History};

use super::{
    DURABLY, IMPATIENTLY, Image, Parameter, Result, Session, bigint, get, number, number_or_null,
    schema::LAYOUT,
};

/// A store that has missed more epochs than this loads the image.
const EPOCHS_KEPT: u64 = 256;
/// Of a row in `processes`. The database's clock may also step back.
const IS_ALIVE: &str = "now() BETWEEN seen_at - timeout AND seen_at + timeout";

/// What a process says of itself.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Heartbeat {
    /// Set while it means to be active.
    pub(crate) epoch: Option<Epoch>,
    /// For a standby, the commit after which it needs the others to be kept.
    pub(crate) applied: Option<u64>,
    pub(crate) lag: Duration,
}

impl Heartbeat {
    pub(crate) fn active(epoch: Epoch) -> Self {
        Self { epoch: Some(epoch), applied: None, lag: Duration::ZERO }
    }
}

/// What a heartbeat is answered with. Since that is a write, all of it is durable.
#[derive(Debug, Clone, Default)]
pub(crate) struct State {
    /// The node's public key, once a process has been active.
    pub(crate) key: Option<String>,
    pub(crate) group: u64,
    pub(crate) history: History,
    /// There is none until the first process has copied its store.
    pub(crate) image: Option<Image>,
    /// Whether that store had nothing in it.
    pub(crate) began_empty: bool,
    /// Whether the process of the latest epoch is alive.
    pub(crate) is_held: bool,
    /// Whether the database has gone back to a moment of the latest epoch.
    pub(crate) is_restored: bool,
    pub(crate) restored_seconds: Option<f64>,
    pub(crate) processes: Vec<Process>,
    /// The least that any standby has applied.
    pub(crate) needed_after: Option<u64>,
}

/// For an epoch that begins with a store of its own, and not with the database's commits.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Seed {
    pub(crate) group: u64,
    pub(crate) is_empty: bool,
    /// The store's last. Another store of the group that has a later one then counts as lost.
    pub(crate) commit: u64,
}

impl Session {
    pub(crate) async fn beat(&mut self, heartbeat: Heartbeat) -> Result<State> {
        let schema = self.schema();
        let sql = format!(
            "WITH own AS ({} RETURNING *),
             alive AS (TABLE own UNION ALL SELECT * FROM {schema}.processes WHERE id <> $1 AND {IS_ALIVE}),
             history AS (SELECT array_agg(epoch ORDER BY epoch) AS numbers, array_agg(epoch_id ORDER BY epoch) AS ids,
                                array_agg(after ORDER BY epoch) AS afters FROM {schema}.epochs)
             SELECT node.*, history.*, host, version, applied, lag_seconds, id = $1 AS is_this,
                    coalesce(alive.epoch_id = node.epoch_id, false) AS is_active,
                    CASE WHEN restored_at > now() - interval '1 day'
                         THEN extract(epoch FROM now() - restored_at)::float8 END AS restored_seconds,
                    {DURABLY}
             FROM {schema}.node, history, alive ORDER BY host",
            self.upsert_process("$5", "$6", "$7", "")
        );
        let shared = self.shared.clone();
        let (epoch_id, applied) =
            (heartbeat.epoch.map(|epoch| epoch.id.cast_signed()), heartbeat.applied.map(u64::cast_signed));
        let parameters: [Parameter<'_>; _] = [
            (&shared.process.cast_signed(), Type::INT8),
            (&shared.host, Type::TEXT),
            (&env!("CARGO_PKG_VERSION"), Type::TEXT),
            (&shared.config.timeout.as_secs_f64(), Type::FLOAT8),
            (&epoch_id, Type::INT8),
            (&applied, Type::INT8),
            (&heartbeat.lag.as_secs_f64(), Type::FLOAT8),
        ];
        read_state(&self.query(&sql, &parameters).await?)
    }

    /// The first four parameters are the process's id, host, version and time-out.
    fn upsert_process(&self, epoch_id: &str, applied: &str, lag: &str, from: &str) -> String {
        format!(
            "INSERT INTO {}.processes SELECT $1, $2, $3, {epoch_id}, {applied}, {lag}, now(), make_interval(secs => $4)
             {from} WHERE {IMPATIENTLY}
             ON CONFLICT (id) DO UPDATE SET (epoch_id, applied, lag_seconds, seen_at) =
                 (excluded.epoch_id, excluded.applied, excluded.lag_seconds, excluded.seen_at)",
            self.schema()
        )
    }

    /// Begins `epoch`, if `seen` is still the latest and its process is not alive. It then returns the last commit, to which
    /// no earlier epoch can add.
    pub(crate) async fn claim(
        &mut self,
        seen: Epoch,
        epoch: Epoch,
        key: &str,
        seed: Option<Seed>,
    ) -> Result<Option<u64>> {
        let schema = self.schema();
        let (seeding, kept) = match seed {
            None => (String::new(), EPOCHS_KEPT),
            Some(Seed { group, is_empty, commit }) => {
                let group = group.cast_signed();
                (
                    format!(
                        ", image_id = NULL, group_id = {group}, began_empty = {is_empty}, head = greatest(head, {commit})"
                    ),
                    0,
                )
            }
        };
        let sql = format!(
            "WITH claimed AS (
                 UPDATE {schema}.node SET epoch = $6, epoch_id = $7, key = $8 {seeding}
                 WHERE {IMPATIENTLY} AND epoch_id = $5
                   AND NOT EXISTS (SELECT FROM {schema}.processes WHERE id <> $1 AND epoch_id = $5 AND {IS_ALIVE})
                 RETURNING head),
             begun AS (INSERT INTO {schema}.epochs SELECT $6, $7, head FROM claimed),
             forgotten AS (DELETE FROM {schema}.epochs USING claimed WHERE epoch < $6 - {kept}),
             own AS ({})
             SELECT head, {DURABLY} FROM claimed",
            self.upsert_process("$7", "NULL", "0", "FROM claimed")
        );
        let shared = self.shared.clone();
        let [process, seen, number_now, id] =
            [shared.process, seen.id, epoch.number, epoch.id].map(u64::cast_signed);
        let parameters = [
            bigint(&process),
            (&shared.host, Type::TEXT),
            (&env!("CARGO_PKG_VERSION"), Type::TEXT),
            (&shared.config.timeout.as_secs_f64(), Type::FLOAT8),
            bigint(&seen),
            bigint(&number_now),
            bigint(&id),
            (&key, Type::TEXT),
        ];
        self.query(&sql, &parameters).await?.first().map(|row| number(row, "head")).transpose()
    }

    /// Says that this process has gone, and also the one of `epoch`. Rows of those that died long ago go too.
    pub(crate) async fn forget_processes(&mut self, epoch: Option<Epoch>) -> Result {
        let sql = format!(
            "DELETE FROM {0}.processes WHERE id IN (
                 SELECT id FROM {0}.processes WHERE id = $1 OR epoch_id = $2 OR seen_at < now() - interval '1 hour'
                 FOR UPDATE SKIP LOCKED)",
            self.schema()
        );
        let (process, epoch_id) =
            (self.shared.process.cast_signed(), epoch.map(|epoch| epoch.id.cast_signed()));
        self.query(&sql, &[bigint(&process), (&epoch_id, Type::INT8)]).await.map(drop)
    }

    pub(crate) async fn note_restore(&mut self) -> Result {
        let sql = format!("UPDATE {}.node SET restored_in = epoch, restored_at = now()", self.schema());
        self.query(&sql, &[]).await.map(drop)
    }
}

/// There is a row for each process.
fn read_state(rows: &[Row]) -> Result<State> {
    let node = rows.first().ok_or_else(|| Error::permanent("its table `node` has lost its row"))?;
    if number(node, "layout")? > LAYOUT {
        return Err(Error::permanent("its tables were made by a later release of onceq; upgrade this one"));
    }
    let list = |column| {
        let numbers = get::<Option<Vec<i64>>>(node, column)?.unwrap_or_default();
        Ok::<_, Error>(numbers.into_iter().map(i64::cast_unsigned))
    };
    let epochs = list("numbers")?.zip(list("ids")?).map(|(number, id)| Epoch { number, id });
    let history = History { epochs: epochs.zip(list("afters")?).collect(), head: number(node, "head")? };
    let mut state = State {
        key: get(node, "key")?,
        group: number(node, "group_id")?,
        image: Image::read(node)?,
        began_empty: get(node, "began_empty")?,
        is_restored: number_or_null(node, "restored_in")? == Some(history.epoch().number),
        restored_seconds: get(node, "restored_seconds")?,
        history,
        ..State::default()
    };
    for row in rows {
        let (is_active, applied) = (get(row, "is_active")?, number_or_null(row, "applied")?);
        let lag_commits = if is_active { 0 } else { state.history.head.saturating_sub(applied.unwrap_or(0)) };
        state.is_held |= is_active;
        state.needed_after = state.needed_after.into_iter().chain(applied).min();
        state.processes.push(build!(Process {
            name: get(row, "host")?,
            version: get(row, "version")?,
            role: if is_active { Role::Active } else { Role::Standby },
            is_this: get(row, "is_this")?,
            lag_commits: lag_commits,
            lag_seconds: if lag_commits == 0 { 0.0 } else { get(row, "lag_seconds")? },
        }));
    }
    Ok(state)
}
