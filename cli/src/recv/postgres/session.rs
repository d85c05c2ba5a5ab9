//! One connection, and the transactions that apply messages on it.

use std::time::Duration;

use futures_util::{FutureExt, future::maybe_done};
use onceq_client::{Delivery, Name};
use onceq_postgres::{
    Connection, Database, Error,
    tokio_postgres::{self, Client},
};

use super::{
    ids::Ids,
    refusal::is_about_the_row,
    statement::{Checked, Sql},
};
use crate::{
    output::note,
    postgres::{LIMIT_IDLE_TIME, warn_unless_durable},
    shutdown::Shutdown,
};

/// An ack follows the commit, so the commit must be on disk whatever the server's habit.
const COMMIT_DURABLY: &str =
    "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";

/// How many statements share a round trip. All that follow a refused one fail too, each with a line in the server's log.
const PIPELINE: usize = 200;

pub(super) enum Outcome {
    Applied,
    Duplicate,
    /// With the database's error.
    Refused(String),
}

/// Why a transaction has not been committed, as far as is known.
enum Failed {
    /// `at` is the message's place in the transaction. A deferred constraint does not say.
    Row {
        at: Option<usize>,
        why: String,
    },
    Database(Error),
}

/// It keeps nothing on the server between transactions, so that a pooler can hand each to another connection.
pub(super) struct Session {
    connection: Connection,
    statement: Checked,
    ids: Ids,
}

impl Session {
    pub(super) async fn open(
        database: &Database,
        sql: &Sql,
        ids_table: &str,
        queue: &Name,
        remember: Duration,
    ) -> Result<Self, Error> {
        let connection = database.connect("onceq recv").await?;
        let statement = sql.check(&connection.client).await?;
        let ids = Ids::open(&connection.client, ids_table, queue, remember).await?;
        Ok(Self { connection, statement, ids })
    }

    fn client(&self) -> &Client {
        &self.connection.client
    }

    pub(super) async fn warn(&self) -> Result<(), Error> {
        if !self.statement.has_parameters {
            note(
                "warning: --sql has no parameter such as $1, so it is told nothing of the message; mind the quotes",
            );
        }
        self.begin().await?;
        warn_unless_durable(self.client()).await?;
        Ok(self.client().batch_execute("ROLLBACK").await?)
    }

    /// Says whether there may be more old ids to delete. It is one statement, and so safe to cancel.
    pub(super) async fn note_acks(&self, ids: &[String]) -> Result<bool, Error> {
        self.ids.note_acks(self.client(), ids).await
    }

    /// Adds an outcome for each message in turn, once it is certain. After an error the session is of no more use.
    ///
    /// All go in one transaction, unless a row is refused. They are then split until that one comes first, or alone.
    pub(super) async fn apply(
        &self,
        messages: &[Delivery],
        outcomes: &mut Vec<Outcome>,
        shutdown: &Shutdown,
    ) -> Result<(), Error> {
        let mut step = messages.len();
        while outcomes.len() < messages.len() && shutdown.is_working() {
            let rest = &messages[outcomes.len()..];
            let part = &rest[..step.min(rest.len())];
            step = match self.commit(part).await {
                Ok(committed) => {
                    outcomes.extend(committed);
                    4 * part.len()
                }
                Err(Failed::Row { at, why }) if at == Some(0) || part.len() == 1 => {
                    outcomes.push(Outcome::Refused(why));
                    1
                }
                Err(Failed::Row { at, .. }) => at.unwrap_or(part.len() / 2),
                Err(Failed::Database(error)) => return Err(error),
            };
        }
        Ok(())
    }

    async fn begin(&self) -> Result<(), Error> {
        Ok(self.client().batch_execute(&format!("BEGIN; {LIMIT_IDLE_TIME}; {COMMIT_DURABLY}")).await?)
    }

    async fn commit(&self, messages: &[Delivery]) -> Result<Vec<Outcome>, Failed> {
        self.begin().await.map_err(Failed::Database)?;
        match self.execute(messages).await {
            Ok(outcomes) => {
                self.client().batch_execute("COMMIT").await.map_err(|error| Failed::new(error, None))?;
                Ok(outcomes)
            }
            Err(refused @ Failed::Row { .. }) => {
                self.client()
                    .batch_execute("ROLLBACK")
                    .await
                    .map_err(|error| Failed::Database(error.into()))?;
                Err(refused)
            }
            Err(fault) => Err(fault),
        }
    }

    async fn execute(&self, messages: &[Delivery]) -> Result<Vec<Outcome>, Failed> {
        let client = self.client();
        let ids = messages.iter().map(|message| message.id.as_str());
        let mut new = self.ids.record(client, ids).await.map_err(Failed::Database)?;
        let statement = self.statement.prepare(client).await.map_err(Failed::Database)?;
        let is_new: Vec<_> = messages.iter().map(|message| new.remove(&message.id)).collect();
        let to_run: Vec<_> = messages.iter().enumerate().filter(|(at, _)| is_new[*at]).collect();
        for together in to_run.chunks(PIPELINE) {
            let mut answers = Vec::with_capacity(together.len());
            for (at, message) in together {
                let values = self.statement.values(&statement, message).map_err(Failed::Database)?;
                let mut answer = Box::pin(maybe_done(client.execute_raw(&statement, values)));
                // The first poll queues the request. So they all leave in order, and none waits for another's answer.
                answer.as_mut().now_or_never();
                answers.push((*at, answer));
            }
            for (at, mut answer) in answers {
                answer.as_mut().await;
                answer.as_mut().take_output().transpose().map_err(|error| Failed::new(error, Some(at)))?;
            }
        }
        Ok(is_new
            .into_iter()
            .map(|is_new| if is_new { Outcome::Applied } else { Outcome::Duplicate })
            .collect())
    }
}

impl Failed {
    fn new(error: tokio_postgres::Error, at: Option<usize>) -> Self {
        let code =
            error.as_db_error().filter(|error| is_about_the_row(error)).map(|error| error.code().clone());
        match (code, Error::from(error)) {
            (Some(code), error) if !error.is_transient() => {
                Self::Row { at, why: format!("{}: {error}", code.code()) }
            }
            (_, error) => Self::Database(error),
        }
    }
}
