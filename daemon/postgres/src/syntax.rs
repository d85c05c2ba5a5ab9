//! The two forms of a connection string. No error here quotes its input, of which any part may be a password.

use percent_encoding::percent_decode_str;

/// The parameters by name, in the order in which they are written.
pub(crate) fn parse(text: &str) -> Result<Vec<(String, String)>, String> {
    let text = text.trim();
    match ["postgres://", "postgresql://"].iter().find_map(|scheme| text.strip_prefix(scheme)) {
        Some(rest) => url(rest),
        None if text.split('=').next().is_some_and(|start| start.contains("://")) || !text.contains('=') => {
            Err("it must be a URL such as postgres://user@host/database, or settings such as 'host=db dbname=shop'".into())
        }
        None => settings(text),
    }
}

fn url(text: &str) -> Result<Vec<(String, String)>, String> {
    const AMBIGUOUS: &str = "it is not clear where the password ends; write @ as %40, / as %2F and ? as %3F";
    let mut pairs = Vec::new();
    let mut add = |name: &str, value: &str| -> Result<(), String> {
        if !value.is_empty() {
            pairs.push((decode(name)?, decode(value)?));
        }
        Ok(())
    };
    let before_path = text.split('/').next().unwrap_or_default();
    let (login, rest) = before_path.rfind('@').map_or(("", text), |at| (&text[..at], &text[at + 1..]));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
    if database.contains('@') || login.split_once('?').is_some_and(|(_, after)| after.contains('=')) {
        return Err(AMBIGUOUS.into());
    }
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    add("password", password)?;
    add("user", user)?;
    let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(host_and_port).collect::<Result<_, _>>()?;
    add("host", &hosts.join(","))?;
    if ports.iter().any(|port| !port.is_empty()) {
        add("port", &ports.join(","))?;
    }
    add("dbname", database)?;
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair
            .split_once('=')
            .ok_or("a parameter after the ? has no =; within a value, write & as %26")?
        {
            ("ssl", "true") => add("sslmode", "require")?,
            (name, value) => add(name, value)?,
        }
    }
    Ok(pairs)
}

fn host_and_port(text: &str) -> Result<(&str, &str), &'static str> {
    let Some(bracketed) = text.strip_prefix('[') else {
        return Ok(text.split_once(':').unwrap_or((text, "")));
    };
    match bracketed.split_once(']') {
        Some((host, "")) => Ok((host, "")),
        Some((host, port)) if port.starts_with(':') => Ok((host, &port[1..])),
        _ => Err("an IPv6 address must be written as [ADDRESS] or [ADDRESS]:PORT"),
    }
}

fn decode(text: &str) -> Result<String, String> {
    let is_escape =
        |after: &str| after.get(..2).is_some_and(|two| two.bytes().all(|digit| digit.is_ascii_hexdigit()));
    if !text.split('%').skip(1).all(is_escape) {
        return Err("a % is not followed by two hexadecimal digits; write % itself as %25".into());
    }
    match percent_decode_str(text).decode_utf8() {
        Ok(text) if !text.contains('\0') => Ok(text.into()),
        _ => Err("its % escapes must stand for UTF-8 text with no NUL".into()),
    }
}

fn settings(mut text: &str) -> Result<Vec<(String, String)>, String> {
    let mut pairs = Vec::new();
    while !text.is_empty() {
        let (name, rest) = text
            .split_once('=')
            .filter(|(name, _)| name.split_whitespace().count() == 1)
            .ok_or("a setting is not of the form name=value; put a value that has spaces in single quotes")?;
        let rest = rest.trim_start();
        let quoted = rest.strip_prefix('\'');
        let (mut characters, mut value) = (quoted.unwrap_or(rest).chars(), String::new());
        loop {
            match (characters.next(), quoted.is_some()) {
                (None, true) => return Err("a quote is not closed".into()),
                (None, false) | (Some('\''), true) => break,
                (Some(space), false) if space.is_whitespace() => break,
                (Some('\\'), _) => value.extend(characters.next()),
                (Some(character), _) => value.push(character),
            }
        }
        pairs.push((name.trim().into(), value));
        text = characters.as_str().trim_start();
    }
    Ok(pairs)
}
