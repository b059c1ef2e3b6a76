//! How logins begin and end.

use crate::harness::browser::{Feed, PASSWORD};
use crate::prelude::*;

#[tokio::test]
async fn a_link_works_once_and_a_new_password_ends_the_other_logins() {
    let memdeck = Memdeck::start().await;
    let (admin, door) =
        (Browser::of(&memdeck, "boss", Role::Admin, None).await, Browser::new(&memdeck));
    let user = json!({"user": {"name": "dev", "role": "viewer"}});
    let voided = admin.call("invite-user", &user).await.unwrap();
    let link = admin.call("renew-invitation", &json!({"name": "dev"})).await.unwrap();
    assert!(door.join(&voided, PASSWORD).await.err().unwrap().contains("used up"));
    assert!(door.join(&link, "short").await.err().unwrap().contains("Use 8 to 256"));
    let first = door.join(&link, PASSWORD).await.unwrap();
    assert!(door.join(&link, "another-password").await.err().unwrap().contains("used up"));

    let second = door.log_in("dev", PASSWORD).await.unwrap();
    let change = |current: &str| json!({"current": current, "new": "a-better-password"});
    assert_eq!(first.call("change-password", &change("a-guess")).await.unwrap_err(), "invalid");
    assert!(second.is_logged_in().await);
    first.call("change-password", &change(PASSWORD)).await.unwrap();
    assert_eq!((first.is_logged_in().await, second.is_logged_in().await), (true, false));
    assert!(door.log_in("dev", PASSWORD).await.is_err());
    assert!(door.log_in("a-password-in-the-wrong-field", "x").await.is_err());
    door.log_in("dev", "a-better-password").await.unwrap();

    let failed = memdeck.events("user.login-failed").await;
    let subjects: Vec<_> = failed.iter().map(|event| event["subject"].text()).collect();
    assert_eq!(subjects, ["", "dev"]);
    let mistyped = memdeck.await_event("user.password-change-failed").await;
    let expected = "dev tried to change their password, and got the present one wrong.";
    assert_eq!(mistyped["message"], expected);
    let invited = memdeck.await_event("user.invited").await;
    assert_eq!(invited["actor"], "boss");
    assert!(failed.iter().chain([&invited]).all(|event| event["source"] == "127.0.0.1"));
    let logged = format!("{:?}{}", memdeck.api.items("/events").await, memdeck.log());
    for secret in [PASSWORD, "a-better-password", "wrong-field", link["code"].text()] {
        assert!(!logged.contains(secret), "{secret} was logged");
    }
}

/// Waits until `count` statements about a password wait for a lock.
async fn await_queued(memdeck: &Memdeck, count: i64) {
    let are_queued = format!(
        "select count(*) >= {count} from pg_stat_activity
         where wait_event_type = 'Lock' and query like '%password_hash%'"
    );
    memdeck.await_query("they wait for the user's row", &are_queued).await;
}

#[tokio::test]
async fn a_login_that_races_a_change_of_password_does_not_outlive_it() {
    let memdeck = Memdeck::start().await;
    let (door, mut db) = (Browser::new(&memdeck), memdeck.database().await);
    let wanted = json!({"current": PASSWORD, "new": "a-better-password"});
    for (name, login_is_first) in [("early", true), ("late", false)] {
        let owner = Browser::of(&memdeck, name, Role::Viewer, None).await;
        // Both find the old password right, and then queue for the row in the chosen order.
        execute(&mut db, "begin; select from users for update").await;
        let login = async {
            await_queued(&memdeck, i64::from(!login_is_first)).await;
            door.log_in(name, PASSWORD).await
        };
        let change = async {
            await_queued(&memdeck, i64::from(login_is_first)).await;
            owner.call("change-password", &wanted).await.unwrap();
        };
        let release = async {
            await_queued(&memdeck, 2).await;
            execute(&mut db, "commit").await;
        };
        let (login, (), ()) = tokio::join!(login, change, release);
        match login {
            Ok(racer) => assert!(!racer.is_logged_in().await, "{name}"),
            Err(page) => assert!(page.contains("Wrong user name or password"), "{name}"),
        }
        assert!(owner.is_logged_in().await, "{name}");
    }
}

#[tokio::test]
async fn a_password_that_postgres_fails_to_check_counts_as_no_wrong_guess() {
    let memdeck = Memdeck::start().await;
    let door = Browser::new(&memdeck);
    let owner = Browser::of(&memdeck, "dev", Role::Viewer, None).await;
    let wanted = json!({"current": PASSWORD, "new": "a-better-password"});
    memdeck.execute("alter table users rename password_hash to away").await;
    for _ in 0..12 {
        assert_eq!(owner.call("change-password", &wanted).await.unwrap_err(), "internal");
        assert!(door.log_in("dev", PASSWORD).await.is_err());
    }
    memdeck.execute("alter table users rename away to password_hash").await;
    door.log_in("dev", PASSWORD).await.unwrap();
}

#[tokio::test]
async fn a_feed_ends_when_its_role_or_its_login_does() {
    let memdeck = Memdeck::start().await;
    let admin = Browser::of(&memdeck, "boss", Role::Admin, None).await;
    let dev = Browser::of(&memdeck, "dev", Role::Operator, None).await;
    let change = async |change: Value| {
        admin.call("change-user", &json!({"name": "dev", "change": change})).await.unwrap()
    };
    let ending = async |feed: Feed| feed.last_frame().await["data"]["Err"]["kind"].clone();

    let feed = dev.feed("/nodes").await;
    change(json!({"role": "tenant-viewer", "tenant": "default"})).await;
    assert_eq!(ending(feed).await, "forbidden");

    let feed = dev.feed("/buckets").await;
    change(json!({"disabled": true})).await;
    assert_eq!(ending(feed).await, "unauthenticated");
    assert!(dev.log_in("dev", PASSWORD).await.is_err());
    change(json!({"disabled": false})).await;
    assert!(!dev.is_logged_in().await);

    for by_themselves in [true, false] {
        let here = dev.log_in("dev", PASSWORD).await.unwrap();
        let feed = dev.log_in("dev", PASSWORD).await.unwrap().feed("/buckets").await;
        let by = if by_themselves { &here } else { &admin };
        by.call("sign-out-user", &json!({"name": "dev"})).await.unwrap();
        assert_eq!(ending(feed).await, "unauthenticated");
        assert_eq!((here.is_logged_in().await, admin.is_logged_in().await), (false, true));
    }
}
