//! libpq's parameters by name, and the variables that stand in for them.

use std::{collections::BTreeMap, str::FromStr};

/// Each with its variable, if it has one.
const SUPPORTED: [(&str, &str); 29] = [
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("load_balance_hosts", ""),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcompression", ""),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];

/// To ignore one of these could reach another server than the user meant, or check it less.
const UNSUPPORTED: [(&str, &str); 13] = [
    ("gssdelegation", ""),
    ("gsslib", ""),
    ("krbsrvname", ""),
    ("replication", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", "PGREQUIRESSL"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", ""),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslpassword", ""),
];

/// Those that have a value, which is never empty.
pub(crate) struct Parameters(BTreeMap<&'static str, String>);

impl Parameters {
    pub(crate) fn new(
        written: Vec<(String, String)>,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, String> {
        let variable = |name: &str| {
            if name.is_empty() { None } else { variable(name).filter(|value| !value.is_empty()) }
        };
        if let Some((_, name)) = UNSUPPORTED.iter().find(|(_, name)| variable(name).is_some()) {
            return Err(format!("the variable {name} is set, and onceq does not support it"));
        }
        let mut values: BTreeMap<_, _> =
            SUPPORTED.iter().filter_map(|(name, stand_in)| Some((*name, variable(stand_in)?))).collect();
        let mut follows_password = false;
        for (name, value) in written {
            let (known, _) = SUPPORTED
                .iter()
                .find(|(known, _)| *known == name)
                .ok_or_else(|| refusal(&name, follows_password))?;
            follows_password = name == "password";
            values.insert(known, value);
        }
        values.retain(|_, value| !value.is_empty());
        Ok(Self(values))
    }

    pub(crate) fn text(&self, name: &str) -> Option<String> {
        self.0.get(name).cloned()
    }

    pub(crate) fn list(&self, name: &str) -> Vec<&str> {
        self.0.get(name).map(|list| list.split(',').map(str::trim).collect()).unwrap_or_default()
    }

    pub(crate) fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, String> {
        let parse = |text: &String| text.trim().parse().map_err(|_| format!("{name} must be a whole number"));
        self.0.get(name).map(parse).transpose()
    }

    pub(crate) fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(value) = self.0.get(name) else { return Ok(None) };
        match choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(value)) {
            Some((_, choice)) => Ok(Some(*choice)),
            None => {
                let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
                Err(format!("onceq supports only these values of {name}: {}", words.join(", ")))
            }
        }
    }

    /// For a parameter of which every supported value means what onceq does anyway.
    pub(crate) fn allow(&self, name: &str, values: &[&str]) -> Result<(), String> {
        self.choice(name, &values.iter().map(|value| (*value, ())).collect::<Vec<_>>()).map(drop)
    }
}

fn refusal(name: &str, follows_password: bool) -> String {
    if UNSUPPORTED.iter().any(|(known, _)| *known == name) {
        return format!("onceq does not support the parameter {name}");
    }
    match SUPPORTED.iter().find(|(known, _)| strsim::damerau_levenshtein(known, name) <= known.len() / 4) {
        Some((known, _)) => format!("there is no parameter {name}; did you mean {known}?"),
        // It may be the rest of a password that lacks its quotes or escapes.
        None if follows_password || !name.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_') => {
            "a parameter is unknown, and is not shown since it may be part of the password; quote or escape that".into()
        }
        None => format!("there is no parameter {name}"),
    }
}
