//! Settings with which a server may forget a commit that it has confirmed.

use tokio_postgres::Client;

use crate::Error;

/// One sentence for each such setting, as this session has it.
pub async fn durability_warnings(client: &Client) -> Result<Vec<String>, Error> {
    let query = "SELECT current_setting('fsync'), current_setting('full_page_writes'),
        current_setting('synchronous_commit'), current_setting('synchronous_standby_names')";
    let row = client.query_typed_one(query, &[]).await?;
    let setting = |index: usize| row.try_get::<_, &str>(index);
    let has_standbys = !setting(3)?.trim().is_empty();
    let warnings = [
        (setting(0)? == "off", "fsync is off, so a power cut can lose commits or corrupt the database"),
        (setting(1)? == "off", "full_page_writes is off, so a power cut can corrupt the database"),
        (
            setting(2)? == "off",
            "synchronous_commit is off, so a crash of the database can lose commits other than onceq's own",
        ),
        (
            setting(2)? == "local" && has_standbys,
            "synchronous_commit is local, so a standby that is promoted can lack commits",
        ),
        (
            setting(2)? == "remote_write" && has_standbys,
            "synchronous_commit is remote_write, so a standby that loses power can lack commits",
        ),
    ];
    Ok(warnings.into_iter().filter(|(applies, _)| *applies).map(|(_, warning)| warning.into()).collect())
}
