use crate::{Database, passfile, tls::Mode};

fn parse(text: &str, variables: &[(&str, &str)]) -> Result<Database, String> {
    Database::parse(text, |name| {
        variables.iter().find(|(set, _)| *set == name).map(|(_, value)| value.to_string())
    })
}

#[test]
fn a_url_and_settings_say_the_same() {
    let url =
        parse("postgresql://m%40e:it's%20a%2Fb@one:1,[::1],%2Frun:3/shop?sslmode=require", &[]).unwrap();
    let settings = r"host = one,::1,/run port=1,,3 user=m@e password='it\'s a/b' dbname=shop sslmode=require";
    assert_eq!(url, parse(settings, &[]).unwrap());
    assert_eq!(url.password.as_deref(), Some("it's a/b"));
    assert_eq!(format!("{url:?}"), "postgres://m@e@one:1,[::1]:5432,%2Frun:3/shop");
}

#[test]
fn variables_fill_in_what_is_not_written() {
    let variables =
        [("PGHOST", "a,b"), ("PGPORT", "7"), ("PGUSER", "me"), ("PGPASSWORD", "x"), ("PGSSLMODE", "disable")];
    let database = parse("postgres://?password=y", &variables).unwrap();
    assert_eq!(database.to_string(), "postgres://me@a:7,b:7/me");
    assert_eq!((database.password.as_deref(), database.tls.mode), (Some("y"), Mode::Disable));
    assert_eq!(parse("host=a sslrootcert=system", &[]).unwrap().tls.mode, Mode::VerifyFull);
    assert!(parse("host=a", &[("PGSERVICE", "shop")]).unwrap_err().contains("PGSERVICE"));
}

#[test]
fn an_error_names_its_cause_and_no_part_of_the_password() {
    for (text, cause) in [
        ("postgres://me:secret@db/shop?sslmod=require", "did you mean sslmode"),
        ("postgres://me:secret@db/shop?colour=red", "no parameter colour"),
        ("host=db password=secret sslcrl=list", "does not support the parameter sslcrl"),
        ("host=db password=secret sslmode=on", "values of sslmode"),
        ("host=db target_session_attrs=standby", "values of target_session_attrs"),
        ("host=db password=my secret", "single quotes"),
        ("host=db password=my secret=1", "part of the password"),
        ("host=db password='secret", "not closed"),
        ("postgres://db/shop?password=my&secret", "%26"),
        ("postgres://me:12/secret@db/shop", "%2F"),
        ("postgres://db:1?password=my@secret", "%40"),
        ("postgres://me:secret/shop", "a port must be"),
        ("postgres://me:secret%@db", "%25"),
        ("mysql://me:secret@db/shop?a=b", "must be a URL"),
        ("host=a,b,c port=1,2", "2 ports for 3 hosts"),
        ("host=a sslrootcert=system sslmode=require", "needs sslmode=verify-full"),
    ] {
        let error = parse(text, &[]).unwrap_err();
        assert!(error.contains(cause) && !error.contains("secret"), "{text}: {error}");
    }
}

#[test]
fn the_first_matching_line_of_the_password_file_counts() {
    let file = "#db:1:shop:me:no\ndb:1:shop:me\n\\*:1:shop:me:no\ndb:2:*:me:no\n\\:\\:1:*:*:*:six\n*:1:shop:me:a\\:b\\\\:c\n*:*:*:me:last";
    assert_eq!(passfile::find(file, ["db", "1", "shop", "me"]).as_deref(), Some("a:b\\"));
    assert_eq!(passfile::find(file, ["::1", "1", "shop", "me"]).as_deref(), Some("six"));
    assert_eq!(passfile::find(file, ["db", "1", "shop", "you"]), None);
}
