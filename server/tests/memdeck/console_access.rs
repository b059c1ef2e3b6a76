//! Every server function, page and live feed, as everyone.

use memdeck_app::shell::router;

use crate::prelude::*;

const HOST: &str = "machine-in-rack-7";

/// Who is served, besides an admin.
#[derive(Clone, Copy, PartialEq)]
enum Open {
    Admins,
    Operators,
    Viewers,
    /// Operators and the tenant's admin. To another tenant's, the subject does not exist.
    Owners,
    /// Viewers and both of the tenant's roles. To another tenant's, the subject does not exist.
    OwnViewers,
    /// Each tenant gets its own part.
    AllManagers,
    AllUsers,
}

/// The kind of problem that refuses `caller`, if one does.
fn refusal(open: Open, caller: &str) -> Option<&'static str> {
    use Open::*;
    let allowed = match caller {
        "nobody" | "a wrong cookie" => return Some("unauthenticated"),
        "another tenant" if matches!(open, Owners | OwnViewers) => return Some("not-found"),
        "admin" => true,
        "operator" => open != Admins,
        "viewer" => matches!(open, Viewers | OwnViewers | AllUsers),
        "tenant-admin" | "another tenant" => !matches!(open, Admins | Operators | Viewers),
        "tenant-viewer" => matches!(open, OwnViewers | AllUsers),
        _ => panic!("{caller} has no expected result"),
    };
    (!allowed).then_some("forbidden")
}

/// What a page or a download answers with.
fn status(refusal: Option<&str>) -> u16 {
    match refusal {
        None => 200,
        Some("unauthenticated") => 303,
        Some("forbidden") => 403,
        Some(_) => 404,
    }
}

/// The name of the bucket `store` wherever it stands. Pages use the bare word too.
const STORE: [&str; 5] = ["/store", "=store", "\"store\"", ">store<", "bucket store"];

/// Two tenants, of which acme has `shop` and bolt has `store` and `warehouse`, a host, and a browser for each caller.
async fn everyone(memdeck: &Memdeck) -> Vec<(&'static str, Browser)> {
    memdeck.add_two_tenants().await;
    let warehouse =
        json!({"name": "warehouse", "tenant": "bolt", "application": "web", "quota_mb": 1});
    memdeck.create_bucket_with(warehouse).await;
    memdeck.join_by_hand(HOST).await;
    assert_eq!(memdeck.api.read("/hosts/1").await["name"], HOST);
    let nobody = Browser::new(memdeck);
    let mut callers = vec![
        ("a wrong cookie", Browser { cookie: "memdeck_login=wrong".to_owned(), ..nobody.clone() }),
        ("nobody", nobody),
        ("another tenant", Browser::of(memdeck, "other", Role::TenantAdmin, Some("bolt")).await),
    ];
    for &role in Role::ALL.iter().filter(|role| **role != Role::Gateway) {
        let tenant = role.needs_tenant().then_some("acme");
        callers
            .push((role.as_str(), Browser::of(memdeck, &format!("an-{role}"), role, tenant).await));
    }
    callers
}

/// A function's rule, arguments that change nothing that a later call needs, and what an allowed
/// caller gets for them.
fn of_function(name: &str) -> (Open, Value, &'static str) {
    use Open::*;
    let shop = json!({"name": "shop"});
    let space = json!({"bucket": "shop"});
    match name {
        "check-login" => (AllUsers, json!({}), "ok"),
        "find-places" => (AllUsers, json!({"text": "s"}), "ok"),
        "change-password" => (AllUsers, json!({"current": "", "new": ""}), "invalid"),

        "create-tenant" => (Admins, json!({"tenant": {"name": ""}}), "invalid"),
        "change-tenant" => (Admins, json!({"name": "acme", "change": {}}), "ok"),
        "delete-tenant" => (Admins, json!({"name": "acme"}), "conflict"),
        "create-token" => (Admins, json!({"token": {"name": "t", "role": "admin"}}), "ok"),
        "revoke-token" => (Admins, json!({"id": 999}), "not-found"),
        "invite-user" => (Admins, json!({"user": {"name": "new", "role": "admin"}}), "ok"),
        "change-user" => (Admins, json!({"name": "admin", "change": {}}), "ok"),
        "renew-invitation" | "sign-out-user" => (Admins, json!({"name": "admin"}), "ok"),
        "delete-user" => (Admins, json!({"name": "none"}), "not-found"),
        "offer-adoption" => (Viewers, json!({"cluster": "default"}), "ok"),
        "preview-adoption" => (Admins, json!({"wanted": {}}), "invalid"),
        "go-back" => (Admins, shop, "conflict"),
        "take-over" | "finish-adoption" => {
            (Admins, json!({"name": "shop", "wanted": {}}), "conflict")
        }

        "probe-node" => (Operators, json!({"node": {"address": ""}}), "invalid"),
        "preview-rebalance" | "start-rebalance" => {
            (Operators, json!({"cluster": "none", "change": {}}), "not-found")
        }
        "preview-stop" => (Viewers, json!({"id": 999}), "not-found"),
        "change-node" => (Operators, json!({"id": 1, "change": {}}), "ok"),
        "list-hosts" => (Viewers, json!({}), "ok"),
        "create-host-token" => (Operators, json!({}), "ok"),
        "revoke-host" | "remove-host" | "enter-maintenance" | "leave-maintenance" => {
            (Operators, json!({"id": 999}), "not-found")
        }
        "preview-restart" | "start-restart" => {
            (Operators, json!({"cluster": "default", "request": {}}), "conflict")
        }
        "fail-over-node" | "rejoin-node" | "cancel-operation" => {
            (Operators, json!({"id": 999}), "not-found")
        }
        "pause-operation" => (Operators, json!({"id": 999, "paused": true}), "not-found"),
        "throttle-operation" => (Operators, json!({"id": 999, "throttle": {}}), "not-found"),
        "create-cluster" => (Operators, json!({"cluster": {"name": ""}}), "invalid"),
        "change-cluster" => (Operators, json!({"name": "default", "change": {}}), "ok"),
        "delete-cluster" => (Operators, json!({"name": "default"}), "conflict"),
        "forget-gateway" => (Operators, json!({"id": "none"}), "not-found"),
        "preview-import" | "import-nodes" => {
            (Operators, json!({"cluster": "default", "list": {}}), "invalid")
        }
        "set-direct-sampling" => (Operators, json!({"id": 1, "enabled": false}), "ok"),
        "set-quotas" => {
            (Operators, json!({"cluster": "default", "changes": {"items": []}}), "invalid")
        }
        "start-capture" => (Operators, json!({"id": 999, "seconds": 1}), "not-found"),
        "silence-alert" => (Operators, json!({"id": 999, "seconds": 1}), "not-found"),
        "lift-silence" => (Operators, json!({"id": 999}), "not-found"),
        "stop-capture" | "acknowledge-alert" | "delete-alert-rule" | "delete-channel"
        | "test-channel" => (Operators, json!({"id": 999}), "not-found"),
        "save-alert-rule" | "save-channel" | "save-heartbeat" => {
            (Operators, json!({"change": {}}), "invalid")
        }

        "explain" => (OwnViewers, json!({"place": "/buckets/shop"}), "ok"),
        "set-family-patterns" => (Owners, json!({"name": "shop", "patterns": ["a:*"]}), "ok"),
        "look-up-key" => (OwnViewers, json!({"space": space, "key": "none"}), "ok"),
        "read-value" | "delete-item" => (Owners, json!({"space": space, "key": ""}), "invalid"),
        "write-item" => {
            (Owners, json!({"space": space, "change": {"key": "k", "value": "v"}}), "ok")
        }
        "start-key-job" => {
            (Owners, json!({"space": space, "kind": "deletion", "prefix": "none"}), "ok")
        }
        "delete-outside-keys" => {
            (Operators, json!({"cluster": "default", "confirm": ""}), "invalid")
        }
        "cancel-key-job" => (AllUsers, json!({"id": 999}), "not-found"),
        "change-bucket" => (Owners, json!({"name": "shop", "change": {}}), "ok"),
        "rotate-secret" => (Owners, json!({"name": "shop", "rotation": {}}), "ok"),
        "flush-bucket" | "end-grace" => (Owners, shop, "ok"),
        "delete-bucket" => (Owners, json!({"name": "doomed"}), "ok"),
        "flush-tenant" => (Owners, json!({"name": "acme"}), "ok"),
        "create-bucket" => (AllManagers, json!({"bucket": {"name": "", "quota_mb": 1}}), "invalid"),
        "flush-application" => (AllManagers, json!({"name": "web"}), "ok"),
        _ => panic!("{name} has no expected result"),
    }
}

#[tokio::test]
async fn a_call_that_fits_no_server_function_says_to_reload_and_changes_nothing() {
    let memdeck = Memdeck::start().await;
    memdeck.api.create("/tenants", json!({"name": "acme"})).await;
    let admin = Browser::new(&memdeck).log_in("admin", ADMIN_PASSWORD).await.unwrap();
    let fitting = r#"{"name": "acme"}"#;
    let bodies = ["", "{", "null", r#"["acme"]"#, "{}", r#"{"name": 1}"#, &"[".repeat(1000)];
    let calls = bodies.map(|body| ("delete-tenant", body));
    for (name, body) in calls.into_iter().chain([("delete-tenants", fitting)]) {
        let response = admin.post_action(name, body.to_owned()).await;
        assert_eq!(response.status(), 422, "{name} {body}");
        let problem: Value = response.json().await.unwrap();
        assert!(problem["message"].text().contains("Reload the page"), "{problem}");
    }
    memdeck.api.read("/tenants/acme").await;
    assert_eq!(admin.post_action("delete-tenant", fitting.to_owned()).await.status(), 200);
    assert_eq!(memdeck.api.get("/tenants/acme").await.status, 404);
}

#[tokio::test]
async fn every_server_function_gives_each_caller_the_expected_result() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let callers = everyone(&memdeck).await;
    let names: Vec<_> = memdeck_app::ServerFunction::all().map(|it| it.endpoint).collect();
    assert!(names.len() > 30, "{names:?}");
    for name in names {
        let (open, arguments, allowed) = of_function(name);
        for (caller, browser) in &callers {
            if name == "delete-bucket" {
                let doomed = json!({"name": "doomed", "tenant": "acme", "quota_mb": 1});
                memdeck.api.post("/buckets", doomed).await;
            }
            let got = browser.call(name, &arguments).await.err().unwrap_or("ok".to_owned());
            assert_eq!(got, refusal(open, caller).unwrap_or(allowed), "{name} as {caller}");
        }
    }

    for (caller, browser) in &callers {
        let unmanaged = json!({"space": {"guests": 1}, "key": "none"});
        let got = browser.call("look-up-key", &unmanaged).await.err();
        let expected = refusal(Open::Operators, caller);
        assert_eq!(got.as_deref(), expected, "an unmanaged key as {caller}");

        for (place, open) in [
            ("/", Open::Viewers),
            ("/nodes/1", Open::Viewers),
            ("/analytics?bucket=shop", Open::OwnViewers),
            ("/tenants/acme", Open::OwnViewers),
            ("/applications/web", Open::AllUsers),
        ] {
            let got = browser.call("explain", &json!({"place": place})).await.err();
            assert_eq!(got.as_deref(), refusal(open, caller), "explaining {place} as {caller}");
        }

        for (text, open) in [
            ("shop", Open::OwnViewers),
            ("acme", Open::OwnViewers),
            ("127.0.0.1", Open::Viewers),
            (HOST, Open::Viewers),
        ] {
            let found =
                browser.call("find-places", &json!({"text": text})).await.unwrap_or(json!([]));
            assert_eq!(found != json!([]), refusal(open, caller).is_none(), "{text} as {caller}");
        }
    }
}

/// An example of a page of the router, and its rule.
fn of_page(pattern: &str) -> (String, Open) {
    let (subject, open) = match pattern {
        "/users" | "/tokens" => ("", Open::Admins),
        "/" | "/analytics" | "/nodes" | "/hosts" | "/operations" | "/gateways" | "/system"
        | "/alerts" | "/capacity" => ("", Open::Viewers),
        "/nodes/*" | "/hosts/*" | "/operations/*" => ("1", Open::Viewers),
        "/clusters/*" => ("default", Open::Viewers),
        "/buckets/*" => ("shop", Open::OwnViewers),
        "/tenants/*" => ("acme", Open::OwnViewers),
        "/applications/*" => ("web", Open::AllUsers),
        "/buckets" | "/events" | "/applications" | "/tenants" | "/account" => ("", Open::AllUsers),
        _ => panic!("{pattern} has no expected result"),
    };
    (pattern.replace('*', subject), open)
}

fn routes() -> Vec<(String, Open)> {
    let pages: Vec<String> = router::patterns();
    assert!(pages.len() >= 20, "{pages:?}");
    let filtered = [
        ("/buckets?tenant=acme", Open::OwnViewers),
        ("/buckets?application=web", Open::AllUsers),
        ("/analytics?node=1", Open::Viewers),
        ("/analytics?split=nodes&compare=week", Open::Viewers),
        ("/buckets/shop?operation=1", Open::OwnViewers),
        ("/buckets/shop?view=misses", Open::OwnViewers),
        ("/buckets/shop?view=top", Open::OwnViewers),
        ("/buckets/shop?view=top&until=1000000", Open::OwnViewers),
        ("/buckets/shop?view=sizing&until=1000000", Open::OwnViewers),
        ("/capacity?view=sharing", Open::Viewers),
        ("/capacity?view=usage", Open::Viewers),
        ("/nodes/1?view=direct", Open::Operators),
        ("/buckets/shop?view=sizing", Open::OwnViewers),
        ("/buckets/shop?view=contents", Open::OwnViewers),
        ("/buckets/shop?view=keys", Open::OwnViewers),
        ("/buckets/shop?view=names", Open::OwnViewers),
        ("/nodes/1?view=top", Open::Viewers),
        ("/nodes/1?view=slabs", Open::Viewers),
        ("/nodes/1?view=keys", Open::Operators),
        ("/alerts?view=rules", Open::Viewers),
        ("/alerts?view=channels", Open::Viewers),
        ("/events?kind=node", Open::AllUsers),
        ("/events?kind=user", Open::AllUsers),
        ("/events?view=all&bucket=shop", Open::AllUsers),
    ];
    let orders = ["-ops", "hit_ratio", "-memory", "copies", "tenant"];
    let sorted = ["/buckets", "/applications"]
        .map(|path| orders.map(|order| (format!("{path}?sort={order}"), Open::AllUsers)));
    let filtered =
        filtered.map(|(path, open)| (path.to_owned(), open)).into_iter().chain(sorted.concat());
    pages.iter().map(|page| of_page(page)).chain(filtered).collect()
}

#[tokio::test]
async fn every_page_and_feed_gives_each_caller_the_expected_result() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    let callers = everyone(&memdeck).await;
    let node = nodes[0].address().to_string();
    for (caller, browser) in &callers {
        let foreign = match *caller {
            "tenant-admin" | "tenant-viewer" => {
                [&["bolt", "warehouse", &node, HOST, "user.invited"], &STORE[..]].concat()
            }
            "another tenant" => vec!["acme", "shop", &node, HOST, "user.invited"],
            "operator" | "viewer" => vec!["user.invited"],
            _ => Vec::new(),
        };
        let keeps_secrets = |path: &str, text: &str| {
            for word in foreign.iter().filter(|word| !path.contains(**word)) {
                assert!(!text.contains(word), "{path} shows {word} to {caller}");
            }
        };
        for (path, open) in routes() {
            let refusal = refusal(open, caller);
            let page = browser.get(&path).await;
            let sent_home = path == "/" && refusal == Some("forbidden");
            let expected = if sent_home { 303 } else { status(refusal) };
            assert_eq!(page.status(), expected, "{path} as {caller}");
            keeps_secrets(&path, &page.text().await.unwrap());

            let mut feed = browser.feed(&path).await;
            if refusal == Some("unauthenticated") {
                assert_eq!(feed.0.status(), 401, "the feed of {path} as {caller}");
                continue;
            }
            let frame = feed.frame().await.unwrap();
            let got = frame["data"]["Err"]["kind"].as_str();
            assert_eq!(got, refusal, "the feed of {path} as {caller}");
            keeps_secrets(&path, &frame.to_string());
        }

        for (path, open) in [
            ("/", Open::Viewers),
            ("/nodes/1", Open::Viewers),
            ("/hosts/1", Open::Viewers),
            ("/buckets/shop", Open::OwnViewers),
            ("/tenants/acme", Open::OwnViewers),
        ] {
            let export = browser.get(&format!("/charts.csv?place={path}")).await;
            let expected = status(refusal(open, caller));
            assert_eq!(export.status(), expected, "the charts of {path} as {caller}");
        }
        let usage = browser.get("/usage.csv").await;
        assert_eq!(usage.status(), status(refusal(Open::AllUsers, caller)), "usage as {caller}");
        keeps_secrets("/usage.csv", &usage.text().await.unwrap());
        let report = browser.get("/diagnostics.json").await;
        let expected = status(refusal(Open::Admins, caller));
        assert_eq!(report.status(), expected, "the report as {caller}");
        keeps_secrets("/diagnostics.json", &report.text().await.unwrap());
        let export = browser.get("/events.csv").await;
        let allowed = refusal(Open::AllUsers, caller).is_none();
        assert_eq!(export.status(), if allowed { 200 } else { 303 }, "the export as {caller}");
        let csv = export.text().await.unwrap();
        assert_eq!(csv.contains("bucket.created"), allowed, "{csv}");
        assert_eq!(csv.contains("user.invited"), *caller == "admin", "{csv}");
        keeps_secrets("/events.csv", &csv);
    }
}
