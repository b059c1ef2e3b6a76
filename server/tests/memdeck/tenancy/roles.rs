//! Every REST route, as everyone.

use serde_json::{Value, json};

use crate::harness::{Api, Memdeck};

/// Who may call a route, besides an admin.
#[derive(Clone, Copy)]
#[allow(clippy::enum_variant_names, reason = "they read as `Open::ToAdmins`")]
enum Open {
    ToAdmins,
    ToOperators,
    ToViewers,
    ToGateways,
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
        "post /probes" | "post /clusters/{cluster}/nodes" => json!({"address": ""}),
        "post /buckets/{name}/secret" => json!({"grace_seconds": -1}),
        "post /alerts/{id}/silence" => json!({"seconds": 0}),
        "post /buckets/{name}/key" | "post /nodes/{id}/key" => json!({"key": "", "value": ""}),
        "post /buckets/{name}/key-jobs" | "post /nodes/{id}/key-jobs" => json!({"kind": "search"}),
        "post /gateway/flush" => json!({"bucket": 999, "delay_seconds": 0}),
        "post /gateway/dump" => json!({"bucket": 999, "token": 0, "limit": 1}),
        "post /gateway/sweep" => json!({"buckets": []}),
        "post /gateway/poll" => json!({"cursor": {"log": 0, "position": 0}, "buckets": []}),
        "post /gateway/publish" => {
            json!({"gateway": "g", "snapshot": 0, "changes": [], "last": true})
        }
        "post /gateway/report" => {
            json!({"gateway": "g", "run": 1, "sent_at": "2026-01-01T00:00:00Z", "seconds": []})
        }
        "post /gateway/follow" => json!({
            "gateway": gateway, "installation": "", "received": 0, "acknowledged": 0, "released": 0,
            "problems": [], "leaving": true,
        }),
        _ => json!({}),
    };
    let open = match route {
        "get /tokens"
        | "get /diagnostics"
        | "post /tokens"
        | "delete /tokens/{id}"
        | "get /users"
        | "post /users"
        | "patch /users/{name}"
        | "delete /users/{name}"
        | "post /users/{name}/invitation"
        | "delete /users/{name}/logins"
        | "post /tenants"
        | "patch /tenants/{name}"
        | "delete /tenants/{name}" => ToAdmins,

        "post /clusters"
        | "patch /clusters/{cluster}"
        | "delete /clusters/{cluster}"
        | "post /clusters/{cluster}/nodes"
        | "post /clusters/{cluster}/import-previews"
        | "post /clusters/{cluster}/imports"
        | "post /clusters/{cluster}/previews"
        | "post /clusters/{cluster}/rebalances"
        | "post /probes"
        | "patch /nodes/{id}"
        | "delete /nodes/{id}"
        | "post /nodes/{id}/failover"
        | "post /nodes/{id}/rejoin"
        | "patch /operations/{id}"
        | "post /operations/{id}/cancel"
        | "post /operations/{id}/pause"
        | "post /operations/{id}/resume"
        | "delete /gateways/{id}" => ToOperators,

        "get /clusters"
        | "get /clusters/{cluster}"
        | "get /clusters/{cluster}/nodes"
        | "get /clusters/{cluster}/operations"
        | "get /clusters/{cluster}/removed-nodes"
        | "get /clusters/{cluster}/resilience"
        | "get /clusters/{cluster}/stats"
        | "get /clusters/{cluster}/usage"
        | "get /nodes/{id}"
        | "get /nodes/{id}/settings"
        | "get /nodes/{id}/stats"
        | "get /nodes/{id}/stop-preview"
        | "get /operations/{id}"
        | "get /consoles"
        | "get /system"
        | "get /gateways" => ToViewers,

        "get /clusters/{cluster}/findings"
        | "get /clusters/{cluster}/top-keys"
        | "get /nodes/{id}/top-keys" => ToViewers,
        "get /buckets/{name}/sizing" | "get /buckets/{name}/top-keys" => ToOwnViewers,

        "get /alerts" | "get /alert-rules" | "get /channels" | "get /deliveries" => ToViewers,
        "get /silences" => ToViewers,
        "delete /silences/{id}" => ToOperators,
        "post /alerts/{id}/acknowledge"
        | "post /alerts/{id}/silence"
        | "post /alert-rules"
        | "patch /alert-rules/{id}"
        | "delete /alert-rules/{id}"
        | "post /channels"
        | "patch /channels/{id}"
        | "delete /channels/{id}"
        | "patch /system/heartbeat"
        | "delete /system/heartbeat"
        | "post /channels/{id}/test" => ToOperators,

        "get /nodes/{id}/slabs" => ToViewers,
        "get /clusters/{cluster}/outside-keys" | "post /clusters/{cluster}/outside-keys/delete" => {
            ToOperators
        }
        "get /nodes/{id}/key"
        | "post /nodes/{id}/key"
        | "delete /nodes/{id}/key"
        | "get /nodes/{id}/value"
        | "post /nodes/{id}/key-jobs"
        | "get /nodes/{id}/capture"
        | "post /nodes/{id}/capture"
        | "delete /nodes/{id}/capture" => ToOperators,
        "get /buckets/{name}/key"
        | "get /buckets/{name}/contents"
        | "post /buckets/{name}/key-jobs" => ToOwnViewers,
        "post /buckets/{name}/key" | "delete /buckets/{name}/key" | "get /buckets/{name}/value" => {
            ToOwners
        }
        "get /key-jobs/{id}" | "get /key-jobs/{id}/keys" | "post /key-jobs/{id}/cancel" => {
            ToAllViewers
        }

        "post /gateway/follow"
        | "post /gateway/report"
        | "post /gateway/flush"
        | "post /gateway/publish"
        | "post /gateway/poll"
        | "post /gateway/fence"
        | "post /gateway/dump"
        | "post /gateway/sweep" => ToGateways,

        "patch /buckets/{name}"
        | "delete /buckets/{name}"
        | "post /buckets/{name}/secret"
        | "delete /buckets/{name}/old-secret"
        | "post /tenants/{name}/flush" => ToOwners,
        "post /buckets/{name}/flush" => ToOwnersAndSecret,
        "get /buckets/{name}/cached-names" => ToOwnViewers,
        "get /buckets/{name}/connection" => ToOwnViewers,
        "get /buckets/{name}" | "get /buckets/{name}/stats" | "get /tenants/{name}" => ToOwnViewers,
        "get /tenants/{name}/stats" => ToOwnViewers,
        "get /applications/{name}/stats" => ToAllViewers,
        "post /dry-runs" => ToAllManagers,
        "post /buckets" | "post /applications/{name}/flush" => ToAllManagers,
        "get /buckets" | "get /tenants" | "get /applications" | "get /events"
        | "get /events.csv" => ToAllViewers,
        _ => panic!("{route} has no expected result"),
    };
    (open, body)
}

/// The status that refuses `caller`, if one does.
fn refusal(open: Open, caller: &str) -> Option<u16> {
    use Open::*;
    let manages = matches!(open, ToOwners | ToOwnersAndSecret | ToAllManagers);
    let views = matches!(open, ToOwnViewers | ToAllViewers);
    let allowed = match caller {
        "nobody" | "a wrong token" => return Some(401),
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
        ("another tenant", memdeck.api_as("tenant-admin", Some("bolt")).await),
        ("the secret", admin.with_token(Some(&shop.secret))),
        ("another secret", admin.with_token(Some(&store.secret))),
    ];
    for role in memdeck_model::people::Role::ALL {
        callers.push((
            role.as_str(),
            memdeck.api_as(role.as_str(), role.needs_tenant().then_some("acme")).await,
        ));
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
            let path = template
                .replace("{cluster}", "default")
                .replace("{name}", name)
                .replace("{id}", "999");
            for (caller, api) in &callers {
                if name == "doomed" {
                    admin
                        .post("/buckets", json!({"name": name, "tenant": "acme", "quota_mb": 1}))
                        .await;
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
        let (own, all) = (
            Value::from(acme.items(list).await).to_string(),
            Value::from(memdeck.api.items(list).await).to_string(),
        );
        assert!(
            own.contains("acme")
                && !own.contains("bolt")
                && !own.contains("127.0.0.1")
                && all.contains("bolt"),
            "{own}"
        );
    }
    assert!(
        acme.items("/buckets?tenant=bolt").await.is_empty()
            && acme.items("/events?search=store").await.is_empty()
    );
    let web = memdeck.api.items("/applications").await.remove(0);
    assert_eq!((&web["tenants"], &web["quota_mb"]), (&json!(["acme", "bolt"]), &json!(16)));
    assert_eq!(acme.items("/applications").await[0]["quota_mb"], 8);
}

#[tokio::test]
async fn a_tenant_admin_works_within_the_quota_and_cannot_change_operator_only_settings() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let [shop, _] = memdeck.add_two_tenants().await;
    let acme = memdeck.api_as("tenant-admin", Some("acme")).await;
    acme.post("/buckets", json!({"name": "more", "quota_mb": 13})).await.refused(
        409,
        "quota_mb",
        "room for 12 MB",
    );
    acme.post("/buckets", json!({"name": "more", "quota_mb": 12})).await.expect(201);
    assert_eq!(acme.read("/buckets/more").await["tenant"], "acme");
    acme.post("/buckets", json!({"name": "x", "quota_mb": 1, "tenant": "bolt"}))
        .await
        .refused(403, "tenant", "operator");

    memdeck
        .api
        .patch("/buckets/shop", json!({"limits": {"ops_per_second": 1000}}))
        .await
        .expect(200);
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
    acme.patch("/buckets/shop", ttls(30)).await.expect(200);

    memdeck.api.patch("/buckets/shop", json!({"mode": "suspended"})).await.expect(200);
    acme.patch("/buckets/shop", json!({"mode": "read-write"}))
        .await
        .refused(403, "mode", "operator");
    acme.delete("/buckets/shop").await.refused(403, "mode", "operator");
    let script = memdeck.api.with_token(Some(&shop.secret));
    script.post("/buckets/shop/flush", json!({})).await.refused(409, "mode", "suspended");
}
