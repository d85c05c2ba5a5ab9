//! The image by itself, used as docs/operating.md says.

use crate::docker::*;

fn serve(volume: &Resource, variables: &[&str]) -> Container {
    let mount = format!("{}:/var/lib/onceq", volume.name);
    let mut words = vec!["--network", "none", "--read-only", "--cap-drop", "ALL", "--volume", &mount];
    words.extend(variables.iter().flat_map(|variable| ["--env", variable]));
    let node = Container::start(&[&words[..], &[&IMAGE]].concat());
    node.shell("onceq health --wait 3m");
    node
}

#[tokio::test]
#[ignore = "needs Docker: tests/deploy/run"]
async fn it_is_set_up_by_variables_runs_without_root_is_healthy_and_stops_cleanly() {
    let volume = Resource::volume();
    let variables = [
        "ONCEQ_NODE__NAME=hq",
        "ONCEQ_HTTP__LISTEN=0.0.0.0:8000",
        "ONCEQ_TOKENS__APP__SECRET=made-up-for-this-test",
        "ONCEQ_TOKENS__APP__ALLOW=admin",
    ];
    let node = serve(&volume, &variables);
    eventually("it is healthy", async || inspect(&node.0, "{{.State.Health.Status}}") == "healthy").await;
    let status = std::fs::read_to_string(format!("/proc/{}/status", inspect(&node.0, "{{.State.Pid}}")));
    assert!(status.unwrap().contains("Uid:\t7420\t"));
    assert!(!node.succeeds("onceq send q x --url localhost:8000"));
    node.shell("ONCEQ_TOKEN=made-up-for-this-test onceq send q@hq kept --url 127.0.0.1:8000");
    let key = node.shell("onceq key");

    ok(&["docker", "stop", "-t", "120", &node.0]);
    assert_eq!(inspect(&node.0, "{{.State.ExitCode}}"), "0");
    drop(node);
    let node = serve(&volume, &[]);
    assert_eq!((node.shell("onceq key"), node.shell("onceq recv q@hq")), (key, "kept".into()));
}

#[test]
#[ignore = "needs Docker: tests/deploy/run"]
fn a_backup_is_piped_from_one_volume_into_another() {
    let (old, new) = (Resource::volume(), Resource::volume());
    let node = serve(&old, &[]);
    node.shell("onceq send q saved");
    let script = r#"docker exec "$1" onceq store backup - |
        docker run --rm -i --network none -v "$2:/var/lib/onceq" "$3" store restore -"#;
    ok(&["sh", "-c", script, "sh", &node.0, &new.name, &IMAGE]);
    assert_eq!(serve(&new, &[]).shell("onceq recv q"), "saved");
}
