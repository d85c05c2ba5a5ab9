//! The kinds of value that settings have.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use onceq_api::{
    Address, Name,
    units::{format_size, parse_duration, parse_size},
};
use onceq_peer::IpAddress;

pub(super) fn listen_address(text: &str) -> anyhow::Result<IpAddress> {
    IpAddress::parse(text).map_or_else(|| Ok(socket_address(text)?.into()), Ok)
}

pub(super) fn socket_address(text: &str) -> anyhow::Result<SocketAddr> {
    if let Some(address) = IpAddress::parse(text) {
        return Ok(address.resolve()?);
    }
    let addresses = text.to_socket_addrs().into_iter().flatten();
    addresses.min_by_key(SocketAddr::is_ipv6).with_context(|| {
        format!("{text:?} is not an address with a port, such as 127.0.0.1:7420, 0.0.0.0:7421 or [::]:7421")
    })
}

pub(super) fn duration_in(
    least: &'static str,
    most: &'static str,
) -> impl Fn(&str) -> anyhow::Result<Duration> {
    move |text| {
        let duration = parse_duration(text)?;
        ensure!(
            (parse_duration(least)?..=parse_duration(most)?).contains(&duration),
            "{text} is not from {least} to {most}"
        );
        Ok(duration)
    }
}

pub(super) fn size_in(least: u64, most: u64) -> impl Fn(&str) -> anyhow::Result<u64> {
    move |text| {
        let size = parse_size(text)?;
        ensure!(
            (least..=most).contains(&size),
            "{text} is not from {} to {}",
            format_size(least),
            format_size(most)
        );
        Ok(size)
    }
}

pub(super) fn one_of<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> anyhow::Result<T> {
    move |text| {
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        let words = || choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ");
        found.map(|(_, value)| *value).with_context(|| format!("{text:?} is not one of {}", words()))
    }
}

pub(super) fn switch(text: &str) -> anyhow::Result<bool> {
    one_of(&[("true", true), ("false", false)])(text)
}

/// The host's name, or as much of it as makes a node's name.
pub(super) fn host_name() -> Name {
    let host = gethostname::gethostname()
        .to_string_lossy()
        .replace(|c: char| !c.is_ascii_alphanumeric() && !".-_".contains(c), "-");
    let name: String = host.trim_start_matches(['.', '-', '_']).chars().take(64).collect();
    name.parse().or_else(|_| "node".parse()).expect("`node` is a name")
}

pub(super) fn address_pattern(text: &str) -> anyhow::Result<String> {
    match text.replace('*', "x").parse::<Address>() {
        Ok(_) => Ok(text.to_ascii_lowercase()),
        Err(_) => bail!("{text:?} is not an address, or a pattern such as \"orders@*\""),
    }
}

pub(super) fn count_up_to(most: u64) -> impl Fn(&str) -> anyhow::Result<u64> {
    move |text| {
        let count = text.parse().ok().filter(|count| (1..=most).contains(count));
        count.with_context(|| format!("{text:?} is not a whole number from 1 to {most}"))
    }
}

/// As a browser writes it in `Origin`, from the address in the browser's bar.
pub(super) fn web_origin(text: &str) -> anyhow::Result<String> {
    let text = text.to_ascii_lowercase();
    let (scheme, rest) = text.split_at(text.find("://").map_or(0, |at| at + "://".len()));
    let host = rest.split('/').next().unwrap_or_default();
    let host = match scheme {
        "https://" => host.trim_end_matches(":443"),
        "http://" => host.trim_end_matches(":80"),
        _ => host,
    };
    anyhow::ensure!(
        !host.is_empty() && !host.contains('*'),
        "it must name one site, such as https://mq.example.com"
    );
    Ok(format!("{scheme}{host}"))
}
