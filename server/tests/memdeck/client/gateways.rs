//! Several gateways, their failures, logins and TLS.

use futures::{StreamExt, stream::FuturesUnordered};
use memdeck_client::{Cache, Error};

use super::{Fault, Fixture, HOUR, Wire};
use crate::prelude::*;

/// Returns once both of the site's gateways have taken requests from it.
async fn balanced(fixture: &Fixture, ports: [u16; 2]) -> Cache {
    let cache = Cache::connect(&fixture.url(&ports, "")).await.unwrap();
    let sets = || [0, 1].map(|gateway| fixture.plain(gateway).stat("cmd_set"));
    let before = sets();
    until("both gateways are in use", async || {
        cache.put("known", &1, HOUR).await.unwrap();
        sets().iter().zip(before).all(|(now, before)| *now > before)
    })
    .await;
    cache
}

#[tokio::test]
async fn when_a_gateway_is_killed_in_mid_request_reads_move_on_and_writes_are_not_repeated() {
    let mut fixture = Fixture::start().await;
    let cache = &balanced(&fixture, fixture.ports).await;
    fixture.standalone.process.pause().unwrap();
    // Requests take turns, so the frozen gateway gets five reads and five writes.
    let request = async |n: u32| match n {
        0..10 => (n, cache.get("known").await.map(|found| assert_eq!(found, Some(1)))),
        _ => (n, cache.put(&n.to_string(), &n, HOUR).await),
    };
    let mut requests: FuturesUnordered<_> = (0..20).map(request).collect();
    let mut outcomes: Vec<_> = requests.by_ref().take(10).collect().await;
    fixture.standalone.stop(Signal::SIGKILL);
    outcomes.extend(requests.collect::<Vec<_>>().await);

    outcomes.retain(|(_, outcome)| outcome.is_err());
    assert_eq!(outcomes.len(), 5, "{outcomes:?}");
    for (n, outcome) in outcomes {
        assert!(n >= 10 && matches!(outcome, Err(Error::Uncertain(_))), "{outcome:?}");
        assert_eq!(cache.get::<u32>(&n.to_string()).await, Ok(None));
        cache.put(&n.to_string(), &n, HOUR).await.unwrap();
    }
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_made_once_and_its_gateway_is_used_again_later() {
    let fixture = Fixture::start().await;
    let wire = Wire::to(fixture.ports[1]).await;
    let cache = balanced(&fixture, [fixture.ports[0], wire.port]).await;
    let sets = |gateway| fixture.plain(gateway).stat("cmd_set");
    let before = sets(0) + sets(1);
    wire.set(Fault::RepliesLost);
    let outcomes = [cache.put("a", &1, HOUR).await, cache.put("b", &1, HOUR).await];
    assert!(matches!(
        outcomes,
        [Ok(()), Err(Error::Uncertain(_))] | [Err(Error::Uncertain(_)), Ok(())]
    ));
    assert_eq!(cache.get_many(&["a", "b"]).await, Ok(vec![Some(1), Some(1)]));
    assert_eq!(sets(0) + sets(1), before + 2);

    wire.set(Fault::None);
    let before = sets(1);
    until("it is used again", async || {
        cache.put("a", &2, HOUR).await.unwrap();
        sets(1) > before
    })
    .await;
}

#[tokio::test]
async fn tls_needs_a_trusted_certificate_and_a_wrong_login_fails_at_the_connect() {
    let fixture = Fixture::start().await;
    let (authority, stranger) = (Authority::create().unwrap(), Authority::create().unwrap());
    let (certificate, key) = authority.server();
    let mut gateway = Run::new_gateway(&fixture.memdeck.api, |command| {
        command.arg("--tls-cert").arg(certificate).arg("--tls-key").arg(key).arg("--tls-required")
    });
    let url = fixture.url(&[gateway.gateway_port().await], "local=10");
    let trusting = |authority: &Authority| {
        format!("{}&ca={}", url.replace("memdeck:", "memdecks:"), authority.file().display())
    };
    let cache = Cache::connect(&trusting(&authority)).await.unwrap();
    eventually("it serves", async || cache.put("k", &1, HOUR).await.ok()).await;
    assert_eq!(fixture.cache(0).await.get("k").await, Ok(Some(1)));
    super::await_local(&cache, true).await;

    for (url, words) in [
        (trusting(&stranger), "TLS failed"),
        (url.clone(), "requires TLS"),
        (trusting(&authority).replace("shop:", "shop:x"), "authentication failure"),
        (format!("memdeck://127.0.0.1:{}", fixture.ports[0]), "unauthenticated"),
        (format!("{url}&colour=red"), "takes only"),
    ] {
        let Err(Error::Setup(message)) = Cache::connect(&url).await else { panic!("{words}") };
        assert!(message.contains(words) && !message.contains(&fixture.secret), "{message}");
    }
}
