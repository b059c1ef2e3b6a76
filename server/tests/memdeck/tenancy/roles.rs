//! Every REST route, as everyone.

use crate::prelude::*;

/// Who may call a route, besides an admin.
#[derive(Clone, Copy)]
#[allow(clippy::enum_variant_names, reason = "they read as `Open::ToAdmins`")]
enum Open {
    ToAdmins,
    ToOperators,
    ToViewers,
    ToGateways,
    /// To this caller alone, and not to an admin.
    ToOnly(&'static str),
    /// Also to the tenant's admin. To another tenant's, the subject does not exist.
    ToOwners,
    /// Also to the bucket's secret.
    ToOwnersAndSecret,
    /// To viewers, and to both of the tenant's roles. To another tenant's, it does not exist.
    ToOwnViewers,
    /// Each tenant gets its own part.
    ToAllManagers,
    ToAllViewers,
}

/// The rule, and a body with which a call changes nothing that a later one needs.
fn expected(route: &str) -> (Open, Value) {
    use Open::*;
    let gateway = json!({"id": "g", "name": "g", "version": "1", "address": "127.0.0.1:1"});
    let body = match route {
        "post /clusters" | "post /tenants" => json!({"name": ""}),
        "post /buckets" => json!({"name": "", "quota_mb": 1}),
        "post /tokens" | "post /users" => json!({"name": "", "role": "viewer"}),
        "post /clusters/{cluster}/quotas" => json!({"items": []}),
        "post /probes" | "post /clusters/{cluster}/nodes" => json!({"address": ""}),
        "post /buckets/{name}/secret" => json!({"grace_seconds": -1}),
        "post /alerts/{id}/silence" => json!({"seconds": 0}),
        "post /buckets/{name}/key" | "post /nodes/{id}/key" => json!({"key": "", "value": ""}),
        "post /buckets/{name}/key-jobs" | "post /nodes/{id}/key-jobs" => json!({"kind": "search"}),
        "post /gateway/flush" => json!({"bucket": 999, "delay_seconds": 0}),
        "post /gateway/dump" => json!({"bucket": 999, "token": 0, "limit": 1}),
        "patch /buckets/{name}/family-patterns" => json!({"patterns": []}),
        "patch /nodes/{id}/direct-sampling" => json!({"enabled": false}),
        "post /gateway/sweep" => json!({"buckets": []}),
        "post /gateway/poll" => json!({"cursor": {"log": 0, "position": 0}, "buckets": []}),
        "post /gateway/publish" => {
            json!({"gateway": "g", "snapshot": 0, "changes": [], "last": true})
        }
        "post /gateway/report" => {
            json!({"gateway": "g", "run": 1, "sent_at": "2026-01-01T00:00:00Z", "seconds": []})
        }
        "post /hosts/{id}/nodes" => json!({"memory_mb": 0}),
        "post /gateway/follow" => first_position(gateway, true),
        _ => json!({}),
    };
    // The path up to its parameter, and the method with the rest of the path.
    let (method, path) = route.split_once(' ').unwrap();
    let (subject, rest) = path.split_at(path.find('}').map_or(path.len(), |at| at + 1));
    let open = match (subject, format!("{method} {rest}").trim_end()) {
        ("/adoption-previews", "post") => ToAdmins,
        ("/agent/join", "post") => ToOnly("a join token"),
        ("/agent/report", "post") => ToOnly("a host"),
        ("/alert-rules" | "/channels" | "/clusters" | "/probes", "post") => ToOperators,
        ("/alert-rules" | "/alerts" | "/channels" | "/clusters" | "/consoles", "get") => ToViewers,
        ("/alert-rules/{id}" | "/system/heartbeat", "patch" | "delete") => ToOperators,
        ("/alerts/{id}", "post /acknowledge" | "post /silence") => ToOperators,
        ("/applications" | "/buckets" | "/events" | "/events.csv", "get") => ToAllViewers,
        ("/applications/{name}", "post /flush") => ToAllManagers,
        ("/applications/{name}", "get /stats") => ToAllViewers,
        ("/buckets" | "/dry-runs", "post") => ToAllManagers,
        ("/buckets/{name}", "get /sizing" | "get /top-keys" | "get /key") => ToOwnViewers,
        ("/buckets/{name}", "get /contents" | "post /key-jobs") => ToOwnViewers,
        ("/buckets/{name}", "get /cached-names" | "get /connection" | "get") => ToOwnViewers,
        ("/buckets/{name}", "get /stats" | "get /misses" | "get /families") => ToOwnViewers,
        ("/buckets/{name}", "get /family-patterns" | "get /explanation") => ToOwnViewers,
        ("/buckets/{name}", "patch /family-patterns") => ToOwners,
        ("/clusters/{cluster}" | "/nodes/{id}", "get /explanation") => ToViewers,
        ("/applications/{name}", "get /explanation") => ToAllViewers,
        ("/tenants/{name}", "get /explanation") => ToOwnViewers,
        ("/buckets/{name}", "post /key" | "delete /key" | "get /value" | "patch") => ToOwners,
        ("/buckets/{name}", "delete" | "post /secret" | "delete /old-secret") => ToOwners,
        ("/buckets/{name}", "post /flush") => ToOwnersAndSecret,
        ("/buckets/{name}", "post /adoption/take-over" | "post /adoption/go-back") => ToAdmins,
        ("/buckets/{name}", "post /adoption/finish") => ToAdmins,
        ("/channels/{id}", "patch" | "delete" | "post /test") => ToOperators,
        ("/clusters/{cluster}", "patch" | "delete" | "post /nodes") => ToOperators,
        ("/clusters/{cluster}", "post /import-previews" | "post /imports") => ToOperators,
        ("/clusters/{cluster}", "post /previews" | "post /rebalances") => ToOperators,
        ("/clusters/{cluster}", "post /rolling-restart-previews") => ToOperators,
        ("/clusters/{cluster}", "post /rolling-restart") => ToOperators,
        ("/clusters/{cluster}", "get /outside-keys" | "post /outside-keys/delete") => ToOperators,
        ("/clusters/{cluster}", "get" | "get /nodes" | "get /operations") => ToViewers,
        ("/clusters/{cluster}", "get /removed-nodes" | "get /resilience") => ToViewers,
        ("/clusters/{cluster}", "get /stats" | "get /usage" | "get /findings") => ToViewers,
        ("/clusters/{cluster}", "get /top-keys" | "get /capacity") => ToViewers,
        ("/clusters/{cluster}", "get /memory-sharing") => ToViewers,
        ("/clusters/{cluster}", "post /quotas") => ToOperators,
        ("/deliveries" | "/gateways" | "/operations/{id}" | "/silences", "get") => ToViewers,
        ("/diagnostics", "get") => ToAdmins,
        ("/gateway/dump" | "/gateway/fence" | "/gateway/flush", "post") => ToGateways,
        ("/gateway/follow" | "/gateway/poll" | "/gateway/publish", "post") => ToGateways,
        ("/gateway/report" | "/gateway/sweep", "post") => ToGateways,
        ("/gateways/{id}" | "/silences/{id}", "delete") => ToOperators,
        ("/host-tokens", "post") => ToOperators,
        ("/hosts", "get") | ("/hosts/{id}", "get" | "get /stats") => ToViewers,
        ("/hosts/{id}", "delete" | "post /revoke" | "post /nodes") => ToOperators,
        ("/key-jobs/{id}", "get" | "get /keys" | "post /cancel") => ToAllViewers,
        ("/nodes/{id}", "patch" | "delete" | "post /failover" | "post /rejoin") => ToOperators,
        ("/nodes/{id}", "get /key" | "post /key" | "delete /key" | "get /value") => ToOperators,
        ("/nodes/{id}", "post /key-jobs" | "get /capture" | "post /capture") => ToOperators,
        ("/nodes/{id}", "delete /capture") => ToOperators,
        ("/nodes/{id}", "post /restart" | "post /restart-previews") => ToOperators,
        ("/nodes/{id}", "post /maintenance" | "delete /maintenance") => ToOperators,
        ("/nodes/{id}", "get /direct-sampling" | "patch /direct-sampling") => ToOperators,
        ("/nodes/{id}", "get" | "get /settings" | "get /stats" | "get /stop-preview") => ToViewers,
        ("/nodes/{id}", "get /top-keys" | "get /slabs") => ToViewers,
        ("/operations/{id}", "patch" | "post /cancel" | "post /pause") => ToOperators,
        ("/operations/{id}", "post /resume") => ToOperators,
        ("/system", "get") => ToViewers,
        ("/tenants", "post") => ToAdmins,
        ("/tenants" | "/tenant-usage", "get") => ToAllViewers,
        ("/tenants/{name}", "patch" | "delete") => ToAdmins,
        ("/tenants/{name}", "get" | "get /stats") => ToOwnViewers,
        ("/tenants/{name}", "post /flush") => ToOwners,
        ("/tokens" | "/users", "get" | "post") => ToAdmins,
        ("/tokens/{id}", "delete") => ToAdmins,
        ("/users/{name}", "patch" | "delete" | "post /invitation" | "delete /logins") => ToAdmins,
        _ => panic!("{route} has no expected result"),
    };
    (open, body)
}

/// The status that refuses `caller`, if one does.
fn refusal(open: Open, caller: &str) -> Option<u16> {
    use Open::*;
    if let ToOnly(only) = open {
        return (caller != only).then_some(401);
    }
    let manages = matches!(open, ToOwners | ToOwnersAndSecret | ToAllManagers);
    let views = matches!(open, ToOwnViewers | ToAllViewers);
    let allowed = match caller {
        "nobody" | "a wrong token" | "a join token" | "a host" => return Some(401),
        "another tenant" if matches!(open, ToOwners | ToOwnersAndSecret | ToOwnViewers) => {
            return Some(404);
        }
        "admin" => true,
        "operator" => manages || views || matches!(open, ToOperators | ToViewers),
        "viewer" => views || matches!(open, ToViewers),
        "tenant-admin" | "another tenant" => manages || views,
        "tenant-viewer" => views,
        "gateway" => matches!(open, ToGateways),
        "the secret" => matches!(open, ToOwnersAndSecret),
        "another secret" => false,
        _ => panic!("{caller} has no expected result"),
    };
    (!allowed).then_some(403)
}

#[tokio::test]
async fn every_route_gives_each_caller_the_expected_result() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let [shop, store] = memdeck.add_two_tenants().await;
    let admin = &memdeck.api;
    let document = admin.read("/openapi.json").await;
    assert_eq!(admin.with_token(None).get("/openapi.json").await.status, 401);
    let mut callers: Vec<(&str, Api)> = vec![
        ("nobody", admin.with_token(None)),
        ("a wrong token", admin.with_token(Some("wrong"))),
        ("a join token", admin.with_token(Some(&memdeck.host_token().await))),
        ("a host", memdeck.join_by_hand("alpha").await),
        ("another tenant", memdeck.api_as("tenant-admin", Some("bolt")).await),
        ("the secret", admin.with_token(Some(&shop.secret))),
        ("another secret", admin.with_token(Some(&store.secret))),
    ];
    for role in memdeck_model::people::Role::ALL {
        let api = memdeck.api_as(role.as_str(), role.needs_tenant().then_some("acme")).await;
        callers.push((role.as_str(), api));
    }

    let mut calls = 0;
    for (template, methods) in document["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let route = format!("{method} {template}");
            let (open, body) = expected(&route);
            let name = match template.split('/').nth(1).unwrap() {
                "buckets" if route == "delete /buckets/{name}" => "doomed",
                "buckets" => "shop",
                "tenants" => "acme",
                "applications" => "web",
                _ => "none",
            };
            let path = template.replace("{cluster}", "default");
            let path = path.replace("{name}", name).replace("{id}", "999");
            for (caller, api) in &callers {
                if name == "doomed" {
                    let request = json!({"name": name, "tenant": "acme", "quota_mb": 1});
                    admin.post("/buckets", request).await;
                }
                let status =
                    api.send(&method.to_uppercase(), &path, Some(body.to_string())).await.status;
                let subject_exists = template.contains("{name}") && name != "none";
                match refusal(open, caller) {
                    Some(refusal) => assert_eq!(status, refusal, "{route} as {caller}"),
                    None => assert!(
                        matches!(status, 200..=204 | 409 | 422)
                            || (status == 404 && !subject_exists)
                            // Earlier callers' searches may still run.
                            || (status == 429 && route.ends_with("/key-jobs")),
                        "{route} as {caller}: {status}"
                    ),
                }
                calls += 1;
            }
        }
    }
    assert!(calls > 600, "{calls}");
    assert_eq!((admin.status_of("/healthz").await, admin.status_of("/readyz").await), (200, 200));
}

#[tokio::test]
async fn a_tenant_sees_and_flushes_only_its_own() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let buckets = memdeck.add_two_tenants().await;
    let acme = memdeck.api_as("tenant-admin", Some("acme")).await;
    buckets.iter().for_each(|bucket| bucket.client().set("k", "v"));
    acme.post("/applications/web/flush", json!({})).await.expect(200);
    assert_eq!(buckets.each_ref().map(|bucket| bucket.client().get("k").is_some()), [false, true]);
    memdeck.api.post("/applications/web/flush", json!({})).await.expect(200);
    assert_eq!(buckets[1].client().get("k"), None);

    for list in ["/buckets", "/tenants", "/applications", "/events"] {
        let own = Value::from(acme.items(list).await).to_string();
        let all = Value::from(memdeck.api.items(list).await).to_string();
        assert!(own.contains("acme") && !own.contains("bolt"), "{own}");
        assert!(!own.contains("127.0.0.1") && all.contains("bolt"), "{own}");
    }
    assert!(acme.items("/buckets?tenant=bolt").await.is_empty());
    assert!(acme.items("/events?search=store").await.is_empty());
    let web = memdeck.api.items("/applications").await.remove(0);
    assert_fields(&web, json!({"tenants": ["acme", "bolt"], "quota_mb": 16}));
    assert_eq!(acme.items("/applications").await[0]["quota_mb"], 8);
}

#[tokio::test]
async fn a_tenant_admin_works_within_the_quota_and_cannot_change_operator_only_settings() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let [shop, _] = memdeck.add_two_tenants().await;
    let acme = memdeck.api_as("tenant-admin", Some("acme")).await;
    let body = json!({"name": "more", "quota_mb": 13});
    acme.post("/buckets", body).await.refused(409, "quota_mb", "room for 12 MB");
    acme.create("/buckets", json!({"name": "more", "quota_mb": 12})).await;
    assert_eq!(acme.read("/buckets/more").await["tenant"], "acme");
    let body = json!({"name": "x", "quota_mb": 1, "tenant": "bolt"});
    acme.post("/buckets", body).await.refused(403, "tenant", "operator");

    memdeck.api.change("/buckets/shop", json!({"limits": {"ops_per_second": 1000}})).await;
    for (change, field) in [
        (json!({"tenant": "default"}), "tenant"),
        (json!({"port": null}), "port"),
        (json!({"anonymous": true}), "anonymous"),
        (json!({"limits": {}}), "limits.ops_per_second"),
        (json!({"mode": "suspended"}), "mode"),
    ] {
        acme.patch("/buckets/shop", change).await.refused(403, field, "operator");
    }
    let ttls = |default: u32| json!({"limits": {"ops_per_second": 1000, "max_ttl_seconds": 60, "default_ttl_seconds": default}});
    acme.patch("/buckets/shop", ttls(61)).await.refused(422, "limits.default_ttl_seconds", "60");
    acme.change("/buckets/shop", ttls(30)).await;

    memdeck.api.change("/buckets/shop", json!({"mode": "suspended"})).await;
    let edit = json!({"mode": "read-write"});
    acme.patch("/buckets/shop", edit).await.refused(403, "mode", "operator");
    acme.delete("/buckets/shop").await.refused(403, "mode", "operator");
    let script = memdeck.api.with_token(Some(&shop.secret));
    script.post("/buckets/shop/flush", json!({})).await.refused(409, "mode", "suspended");
}
