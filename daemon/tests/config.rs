//! Settings from files as people save them, from variables and from flags.

use std::{path::Path, time::Duration};

use onceq_daemon::config::{Config, Sources};

const KEY: &str = "PkIPrbfKJEZKXUgkjkEtPSMFVFbdtmUVNHTVQsFjsGw=";
const EXAMPLE: &str = include_str!("../../config/onceq.toml");

fn load_in(
    folder: &Path,
    file: &[u8],
    variables: &[(&str, &str)],
    name_flag: Option<&str>,
) -> Result<Config, String> {
    let path = folder.join("onceq.toml");
    std::fs::write(&path, file).unwrap();
    let variables = [("HOME", "/home/user")].iter().chain(variables);
    let sources = Sources {
        file: Some(path),
        environment: variables.map(|(name, value)| (name.to_string(), value.to_string())).collect(),
        flags: name_flag.map(|name| ("--name", "node.name", name.into())).into_iter().collect(),
    };
    Config::load(&sources).map_err(|error| format!("{error:#}"))
}

fn load(file: impl AsRef<[u8]>, variables: &[(&str, &str)]) -> Result<Config, String> {
    load_in(tempfile::tempdir().unwrap().path(), file.as_ref(), variables, None)
}

#[test]
fn the_example_shows_every_setting_with_its_default() {
    let is_setting = |line: &&str| !line.is_empty() && !line.starts_with(' ');
    let uncommented: Vec<_> =
        EXAMPLE.lines().map(|line| line.strip_prefix('#').filter(is_setting).unwrap_or(line)).collect();
    let uncommented = uncommented.join("\n");
    assert!(load(&uncommented, &[]).unwrap_err().contains("tokens.till.secret"));
    let uncommented =
        uncommented.replace("choose a long", "some other").replace("the one before", "an older one");
    assert!(load(&uncommented, &[]).unwrap_err().contains("placeholder"));
    let (shown, defaults) =
        (load(uncommented.replace("whsec_bWFr", "whsec_AAAA"), &[]).unwrap(), load(EXAMPLE, &[]).unwrap());
    for setting in shown.to_table().to_string().lines().filter_map(|line| line.split_once(" = ")) {
        assert!(EXAMPLE.contains(&format!("#{} = ", setting.0)), "{setting:?} is not in the example");
    }
    // These are examples, or are defaults that the engine fills in.
    let Config { name, data_dir, key_file, peers, tokens, queue_defaults, queues, subscriptions, .. } =
        defaults.clone();
    let http = onceq_http::HttpConfig { tls: None, ..shown.http };
    let mqtt = onceq_mqtt::MqttConfig { tls: None, ..shown.mqtt };
    let link = onceq_link::LinkConfig { proxy: defaults.link.proxy.clone(), ..shown.link };
    assert_eq!(
        Config {
            name,
            data_dir,
            key_file,
            peers,
            tokens,
            queue_defaults,
            queues,
            subscriptions,
            http,
            mqtt,
            link,
            failover: None,
            ..shown
        },
        defaults
    );
    assert_eq!(defaults.key_file, Path::new("/home/user/.local/share/onceq/node.key"));
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = format!("# Café Müller\n[node]\nname = \"Shop\"\n\n[peers.HQ] # siège\nkey = \"{KEY}\"\n");
    let wanted = load(&text, &[]).unwrap();
    assert_eq!(wanted.name.as_ref().unwrap().as_str(), "shop");
    assert!(wanted.peers.contains_key(&"hq".parse().unwrap()));
    for line_end in ["\n", "\r\n", "\r"] {
        let text = text.replace('\n', line_end);
        let latin1 = text.chars().map(|c| c as u8).collect::<Vec<_>>();
        assert_eq!(load(latin1, &[]).unwrap(), wanted);
        for text in [format!("\u{feff}{text}"), text] {
            let utf16 =
                |to_bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to_bytes).collect::<Vec<_>>();
            for bytes in [text.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(load(bytes, &[]).unwrap(), wanted);
            }
        }
    }
}

#[test]
fn variables_override_the_file_and_flags_override_variables() {
    let file =
        format!("node.name = 'file'\nlink.remember = '1w'\n[peers.HQ]\nkey = '{KEY}'\naddress = 'old:1'");
    let variables = [
        ("ONCEQ_NODE__NAME", "007"),
        ("ONCEQ_PEERS__HQ__ADDRESS", "[::1]"),
        ("ONCEQ_PEERS__HQ__QUEUES", "a, B*"),
    ];
    let config = load(&file, &variables).unwrap();
    let peer = config.peers.values().next().unwrap();
    assert_eq!((config.name.as_ref().unwrap().as_str(), config.peers.len()), ("007", 1));
    assert_eq!(
        (peer.address.as_ref().unwrap().to_string(), peer.queues.join(" ")),
        ("[::1]:7421".into(), "a b*".into())
    );
    assert_eq!(config.link.remember, Duration::from_secs(7 * 86_400));
    let flagged = load_in(tempfile::tempdir().unwrap().path(), file.as_bytes(), &variables, Some("flag"));
    assert_eq!(flagged.unwrap().name.unwrap().as_str(), "flag");
}

#[test]
fn an_underscore_in_a_variable_stands_for_the_hyphen_of_a_listed_peer() {
    let config =
        load(format!("peers.my-shop.key = '{KEY}'"), &[("ONCEQ_PEERS__MY_SHOP__ADDRESS", "shop")]).unwrap();
    assert!(config.peers[&"my-shop".parse().unwrap()].address.is_some());
}

#[test]
fn variables_that_are_not_settings_are_left_alone() {
    let strays =
        ["ONCEQ_URL", "ONCEQ_TOKEN", "ONCEQ_SERVICE_HOST", "ONCEQ_HTTP_PORT", "ONCEQ_NODE_PORT_7420_TCP"];
    assert_eq!(load("", &strays.map(|name| (name, "x"))), load("", &[]));
}

#[test]
fn data_goes_beside_the_file_or_to_the_state_directory() {
    let folder = tempfile::tempdir().unwrap();
    let relative = load_in(folder.path(), b"node.data_dir = 'data'", &[], None).unwrap();
    assert_eq!(relative.key_file, folder.path().join("data/node.key"));
    assert_eq!(
        load("", &[("STATE_DIRECTORY", "/var/lib/onceq")]).unwrap().data_dir,
        Path::new("/var/lib/onceq")
    );
}

#[test]
fn what_is_shown_reads_back() {
    let file = format!(
        "limits.max_message_size = 1000\n[queues.'Q@a.b']\nttl = '1h'\nmax_bytes = 'none'\npaused = true\n[peers.'a.b']\nkey = '{KEY}'\naddress = 'hq'\nqueues = []"
    );
    let config = load(file, &[]).unwrap();
    assert_eq!(load(config.to_table().to_string(), &[]).unwrap(), config);
}

#[test]
fn a_misspelt_or_wrong_setting_is_refused_by_name() {
    let peer = |rest: &str| format!("[peers.hq]\nkey = '{KEY}'\n{rest}");
    let files: &[(&str, &str)] = &[
        ("[node]\nnaem = 'a'", "did you mean node.name?"),
        ("[htttp]\nlisten = '127.0.0.1:1'", "did you mean http?"),
        ("name = 'a'", "name (from"),
        ("node = 'a'", "must be a section"),
        ("node.name = 'a b'", "node.name"),
        ("http.listen = 7420", "http.listen"),
        ("link.remember = 30", "link.remember"),
        ("limits.max_message_size = true", "limits.max_message_size"),
        ("limits.max_message_size = 1.5", "limits.max_message_size"),
        ("limits.max_message_size = '1TB'", "limits.max_message_size"),
        ("limits.min_free_disk = -1", "limits.min_free_disk"),
        ("queue_defaults.max_depth = 0", "queue_defaults.max_depth"),
        ("[queues.'q@hq']\nmax_dept = 1", "did you mean queues.q@hq.max_depth?"),
        ("[queues.q]\non_expiry = 'keep'", "not dead or drop"),
        ("[tokens.t]\nsecret = 'x'", "tokens.t.allow is missing"),
        ("[tokens.t]\nsecret = 'x'\nallow = ['write']", "not one of send"),
        ("[tokens.t]\nallow = ['send']", "exactly one of secret and secret_file"),
        ("http.tls_cert = 'cert.pem'", "http.tls_key"),
        ("log.format = 'xml'", "not one of text, json"),
        ("[peers.hq]\naddress = 'hq'", "peers.hq.key is missing"),
        ("[peers.hq]\nkey = 'abc'", "peers.hq.key"),
        (&peer("adress = 'hq'"), "did you mean peers.hq.address?"),
        (&peer("address = 'http://hq:7421'"), "peers.hq.address"),
        (&peer("address = '7421'"), "peers.hq.address"),
        (&peer("queues = ['a@hq']"), "peers.hq.queues"),
        (&peer(&format!("[peers.twin]\nkey = '{KEY}'")), "the same as peers.hq.key"),
        (&peer("[node]\nname = 'hq'"), "own name"),
        ("[node\nname = 'a'", "line 1"),
    ];
    for (file, wanted) in files {
        let error = load(file, &[]).unwrap_err();
        assert!(error.contains(wanted), "{file:?} gave {error:?}");
    }
    assert!(load(b"node.data_dir = '/caf\xe9'", &[]).unwrap_err().contains("not UTF-8"));
    for (variable, wanted) in [
        ("ONCEQ_NODE__NAEM", "node.naem (from ONCEQ_NODE__NAEM)"),
        ("ONCEQ_LINK__REMEMBER", "link.remember (from ONCEQ_LINK__REMEMBER)"),
        ("ONCEQ_DATA_DIR", "write ONCEQ_NODE__DATA_DIR"),
        ("ONCEQ_NODE_NAME", "write ONCEQ_NODE__NAME"),
    ] {
        let error = load("", &[(variable, "x")]).unwrap_err();
        assert!(error.contains(wanted), "{variable} gave {error:?}");
    }
}

#[test]
fn no_error_and_no_listing_shows_a_secret() {
    for file in
        ["[tokens.t]\nsecret = 'hunter2", "[tokens.t]\nsecrt = 'hunter2'", "[tokens.t]\nsecret = ['hunter2']"]
    {
        assert!(!load(file, &[]).unwrap_err().contains("hunter2"), "{file}");
    }
    let config = load("[tokens.t]\nallow = ['send']", &[("ONCEQ_TOKENS__T__SECRET", "hunter2")]).unwrap();
    assert!(!format!("{config:?}{}", config.to_table()).contains("hunter2"));
    assert!(load(config.to_table().to_string(), &[]).unwrap_err().contains("in place of a secret"));
}

#[test]
fn keep_alives_follow_an_idle_timeout_that_is_set_alone() {
    for (text, seconds) in
        [("", 20), ("link.idle_timeout = '1m'", 12), ("[link]\nidle_timeout = '1m'\nkeep_alive = '5s'", 5)]
    {
        assert_eq!(load(text, &[]).unwrap().link.keep_alive.as_secs(), seconds, "{text}");
    }
}

#[test]
fn no_error_or_listing_shows_a_proxys_password() {
    let shown = load("link.proxy = 'http://shop:hunter2@proxy:3128'", &[]).unwrap().to_table().to_string();
    assert!(shown.contains("http://(hidden)@proxy:3128"), "{shown}");
    for text in [
        "link.proxy = 'socks5://shop:hunter2@proxy'",
        "link.proxy = 'http://shop:hunter2'",
        "link.proxy = http://shop:hunter2@proxy",
        &shown,
    ] {
        let error = load(text, &[]).unwrap_err();
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn every_setting_with_one_underscore_is_refused_with_its_right_name() {
    let table = load("", &[]).unwrap().to_table();
    let settings = table.iter().flat_map(|(section, settings)| {
        settings
            .as_table()
            .unwrap()
            .keys()
            .map(move |setting| (section.to_uppercase(), setting.to_uppercase()))
    });
    let settings: Vec<_> = settings.chain([("HTTP".into(), "TLS_CERT".into())]).collect();
    assert!(settings.contains(&("LINK".into(), "COMPRESSION".into())));
    for (section, setting) in settings {
        let error = load("", &[(&format!("ONCEQ_{section}_{setting}"), "x")]).unwrap_err();
        assert!(error.contains(&format!("write ONCEQ_{section}__{setting},")), "{error}");
    }
}
