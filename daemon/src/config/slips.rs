//! Variables that are settings but for an underscore, and would else be ignored.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::layers::PREFIX;

/// These are common words in other programs' variables, such as `ONCEQ_HTTP_PORT`, so only a whole setting counts.
const SHARED_SECTIONS: [&str; 2] = ["http", "link"];

/// `names` has every section and setting.
pub(super) fn check(environment: &BTreeMap<String, String>, names: &[String]) -> Result<()> {
    for variable in environment.keys().filter(|variable| !variable.contains("__")) {
        let Some(path) = variable.strip_prefix(PREFIX).map(str::to_ascii_lowercase) else { continue };
        if let Some(meant) = meant(&path, names) {
            let meant = format!("{PREFIX}{}", meant.replace('.', "__")).to_ascii_uppercase();
            bail!("{variable} is not a setting; write {meant}, with two underscores after the section");
        }
    }
    Ok(())
}

fn meant(path: &str, names: &[String]) -> Option<String> {
    // Kubernetes makes such variables for a service whose name starts with `onceq-`.
    let is_from_kubernetes = path.contains("_port") || path.contains("_service_");
    let whole = names.iter().find(|name| name.contains('.') && name.replace('.', "_") == path).cloned();
    let in_section =
        |section: &String| Some(format!("{section}.{}", path.strip_prefix(&format!("{section}_"))?));
    let mut sections =
        names.iter().filter(|name| !name.contains('.') && !SHARED_SECTIONS.contains(&name.as_str()));
    whole
        .or_else(|| sections.find_map(in_section).filter(|_| !is_from_kubernetes))
        .or_else(|| ["data_dir", "key_file"].contains(&path).then(|| format!("node.{path}")))
}
