//! The store for `tower-sessions`.

use axum::{Router, extract::Path, routing::get};
use memdeck_client::{Cache, SessionStore};
use tokio::{net::TcpListener, task::JoinHandle};
use tower_sessions::{Session, SessionManagerLayer};

use super::Fixture;

async fn web_server(cache: Cache) -> (String, JoinHandle<()>) {
    let log_in = async |session: Session, Path(name): Path<String>| {
        session.insert("user", name).await.unwrap();
    };
    let who =
        async |session: Session| session.get::<String>("user").await.unwrap().unwrap_or_default();
    let app = Router::new()
        .route("/in/{name}", get(log_in))
        .route("/who", get(who))
        .route("/out", get(async |session: Session| session.flush().await.unwrap()))
        .layer(SessionManagerLayer::new(SessionStore::new(cache)));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (url, tokio::spawn(async { axum::serve(listener, app).await.unwrap() }))
}

#[tokio::test]
async fn a_login_survives_the_loss_of_a_web_server_and_of_a_node() {
    let mut fixture = Fixture::with_copies(2).await;
    let (first, lost) = web_server(fixture.cache(0).await).await;
    let (second, _kept) = web_server(fixture.cache(1).await).await;
    let http = fixture.memdeck.api.http.clone();
    let mut cookies = Vec::new();
    // So many that each node is the primary of some.
    for user in 0..30 {
        let answer = http.get(format!("{first}/in/{user}")).send().await.unwrap();
        let cookie = answer.headers()["set-cookie"].to_str().unwrap();
        cookies.push(cookie.split(';').next().unwrap().to_owned());
    }
    let visit = async |path: &str, cookie: &str| {
        let answer = http.get(format!("{second}/{path}")).header("cookie", cookie).send().await;
        answer.unwrap().error_for_status().unwrap().text().await.unwrap()
    };
    visit("out", &cookies[0]).await;
    lost.abort();
    fixture.nodes[0].kill();
    assert_eq!(visit("who", &cookies[0]).await, "");
    for (user, cookie) in cookies.iter().enumerate().skip(1) {
        assert_eq!(visit("who", cookie).await, user.to_string());
    }
}
