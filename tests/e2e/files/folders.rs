//! Files with their names, from one folder to another.

use super::*;

#[tokio::test]
async fn a_folder_arrives_with_its_names_and_a_second_run_under_a_key_adds_only_what_has_changed() {
    let lab = Lab::new();
    let (a, b, _relay) = lab.pair().await;
    a.shell("mkdir -p out/sub; : > out/empty; echo 1 > 'out/ größe, 1.txt'; echo 2 > extra; ln -s ../extra out/link").await.ok();
    fs::write(a.home.join("out/sub/photo.jpg"), random_bytes(300_000)).unwrap();
    let send = "onceq send q@b --key monday --until delivered --files out extra";
    a.shell(send).await.failed(0, "out/link is a link");
    a.shell(send).await.failed(0, "Sent 0 files to q@b; 4 files had been sent before");
    let printed = b.shell("onceq recv q --dir in").await.ok();
    assert_eq!(printed, "in/ größe, 1.txt\nin/empty\nin/sub/photo.jpg\nin/extra\n");
    b.shell(&format!(
        "cd in; rm {0}/out/link; mv extra ..; diff -r . {0}/out; cmp ../extra {0}/extra",
        a.home.display()
    ))
    .await
    .ok();

    // The same contents again, as after a crash, make no second file. Other contents do.
    a.shell("onceq send q@b -f out/empty -f out/sub; echo new > out/empty; onceq send q@b --files out/empty --until delivered").await.ok();
    b.shell("onceq recv q --dir in").await.failed(0, "there is another empty");
    assert_eq!(b.shell("cd in; cat empty; echo and; cat empty.*; ls -A | wc -l").await.ok(), "and\nnew\n5\n");
    a.shell("onceq send q@b --files out/empty --until delivered").await.ok();
    assert_eq!(b.shell("onceq recv q --dir in --overwrite > /dev/null; cat in/empty").await.ok(), "new\n");
    a.shell("onceq send q --files out/empty out").await.failed(1, "both be named empty");
    a.shell("onceq send q --files extra missing").await.failed(1, "nothing was sent: cannot read missing");
}

#[tokio::test]
async fn no_name_leaves_the_folder_or_holds_up_the_queue() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.shell("mkdir -p in/folder outside; echo safe > outside/file; ln -s ../outside in/link; ln -s ../outside/file in/alias").await.ok();
    let (absolute, long) = (a.home.join("outside/new").display().to_string(), "x".repeat(300));
    let names = [
        "../outside/new",
        &absolute,
        "a/../../outside/new",
        "link/new",
        "..",
        "",
        "a//b",
        "a\0b",
        "a\nb",
        "..\\new",
        &long,
        "folder",
    ];
    let message = |name: &str| json!({ "body": "x", "headers": { "filename": name } });
    let mut messages: Vec<_> = names.into_iter().chain(["alias"]).map(message).collect();
    messages.push(json!({ "body": "x" }));
    for flag in ["", "--overwrite"] {
        let sent = a.call("POST /v1/queues/q/batch", json!({ "messages": messages })).await.ok();
        let saved = a.shell(&format!("onceq recv q --dir in {flag}")).await.ok();
        for (path, id) in saved.lines().zip(each("id", sent["messages"].as_array().unwrap())) {
            assert!(path.contains(&id) || (path, flag) == ("in/alias", "--overwrite"), "{path}");
            assert_eq!(fs::read(a.home.join(path)).unwrap(), b"x");
        }
        assert_eq!((saved.lines().count(), &a.queue("q").await["depth"]), (messages.len(), &json!(0)));
        assert_eq!(
            a.shell("ls outside; cat outside/file; find in -name '.onceq-*'").await.ok(),
            "file\nsafe\n"
        );
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_written_whole_does_not_appear_and_its_message_stays() {
    let lab = Lab::new();
    let a = lab.running("a").await;
    a.request("POST /v1/queues/q/messages", &[("Onceq-Header-Filename", "big")], random_bytes(100_000))
        .await
        .ok();
    a.shell("trap '' XFSZ; ulimit -f 10; onceq recv q --dir in").await.failed(1, "still in the queue");
    assert_eq!(a.shell("ls -A in; onceq recv q --dir in").await.ok(), "in/big\n");
    assert_eq!(fs::read(a.home.join("in/big")).unwrap(), random_bytes(100_000));
}
