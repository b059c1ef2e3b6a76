//! The tarball and the Debian package, made from the binary under test.

use std::process::Command;

use crate::prelude::*;

#[test]
fn each_package_has_the_program_its_units_its_user_completions_and_man_pages() {
    let folder = tempdir().unwrap();
    let run = |script: &str| {
        let mut shell = Command::new("bash");
        shell.args(["-euo", "pipefail", "-c", script]).current_dir(&folder).env("PACK_LEVEL", "1");
        shell.env("PACK", concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/pack"));
        let output = shell.env("BINARY", BINARY).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    let made = run(
        r#""$PACK" "$BINARY" . && mkdir local && tar -xf *.tar.gz -C local --strip-components=1"#,
    );
    let mut trees = vec!["local"];
    if memdeck_local::find_program("dpkg").is_some() {
        assert!(run("dpkg-deb --field *.deb Depends").starts_with("libc6 (>= "), "{made}");
        let found = run("dpkg-deb --extract *.deb root && stat -c %a root/etc/memdeck/*");
        assert_eq!(found, "600\n600\n600\n");
        let kept = run("dpkg-deb --info *.deb conffiles");
        assert_eq!(kept, run("cd root; ls etc/memdeck/* | sed 's|^|/|'"));
        let copyright = run("cat root/usr/share/doc/memdeck/copyright");
        assert!(copyright.contains("\nLicense: MIT or Apache-2.0\n"));
        trees.push("root/usr");
    }
    for tree in trees {
        for (script, words) in [
            ("bin/memdeck --version", env!("CARGO_PKG_VERSION")),
            ("cat lib/systemd/system/memdeck.service", "\nUser=memdeck\n"),
            ("cat lib/systemd/system/memdeck-gateway.service", "\nUser=memdeck\n"),
            ("cat lib/systemd/system/memdeck-agent.service", "\nKillMode=process\n"),
            ("cat share/doc/memdeck/examples/agent.env", "MEMDECK_TOKEN"),
            ("zcat share/man/man1/memdeck-agent.1.gz", "MEMDECK_NODE_ADDRESS"),
            ("cat share/memdeck/monitoring/grafana-dashboard.json", "memdeck_bucket_gets_total"),
            ("cat share/memdeck/monitoring/prometheus-rules.yml", "MemdeckNodeDown"),
            ("cat share/memdeck/chart/templates/gateway.yaml", "kind: StatefulSet"),
            ("cat share/doc/memdeck/LICENSE-APACHE", "Version 2.0, January 2004"),
            ("cat share/doc/memdeck/LICENSE-MIT", "The Memdeck authors"),
            ("cat lib/sysusers.d/memdeck.conf", "u memdeck "),
            ("zcat share/man/man1/memdeck.1.gz", "MEMDECK_TOKEN"),
            ("zcat share/man/man1/memdeck-serve.1.gz", "MEMDECK_DATA_DIR"),
            ("cat share/zsh/*/_memdeck", "#compdef memdeck"),
            ("cat share/fish/*/memdeck.fish", "complete -c memdeck"),
            (
                r#"set +eu; . share/bash-completion/*/memdeck; COMP_WORDS=(memdeck node im) COMP_CWORD=2
                   _memdeck memdeck im node; echo "[${COMPREPLY[*]}]""#,
                "[import]",
            ),
        ] {
            assert!(run(&format!("cd {tree}; {script}")).contains(words), "{tree}: {script}");
        }
    }
}
