//! The settings under `[failover]`.

use anyhow::{Result, ensure};
use onceq_api::Name;
use onceq_failover::{DatabaseSource, FailoverConfig};

use super::{Sources, section::Section, values::duration_in};

pub(super) fn read_failover(
    mut section: Section,
    sources: &Sources,
    name: Option<&Name>,
) -> Result<Option<FailoverConfig>> {
    let given = section.get("postgres", |text| Ok(DatabaseSource::Given(Box::new(text.parse()?))))?;
    let file = section.get_with_origin("postgres_file", |text, origin| sources.path(text, origin))?;
    let timeout = section.get("timeout", duration_in("1s", "10m"))?;
    section.finish()?;
    ensure!(given.is_none() || file.is_none(), "failover has both postgres and postgres_file; set one");
    let Some(database) = given.or(file.map(DatabaseSource::File)) else { return Ok(None) };
    ensure!(
        name.is_some(),
        "failover needs node.name or --name, with the same name for each process; `onceq status` shows the name of a node that exists"
    );
    Ok(Some(FailoverConfig { database, timeout: timeout.unwrap_or(FailoverConfig::DEFAULT_TIMEOUT) }))
}
