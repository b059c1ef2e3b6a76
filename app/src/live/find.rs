//! Finds what the jump-to box offers, among all that the caller may see.

use memdeck_control::{Ranking, SortKey};
use memdeck_model::{
    buckets::BucketFilter, names::DEFAULT_NAME, people::Permission::View, problem::Problem,
};

use crate::{
    caller::Caller,
    jump::Match,
    place::{Page, Place},
    shell::SECTIONS,
};

const MOST_MATCHES: usize = 10;
/// How many buckets are ranked. A search also finds those whose tenant or application matches.
const BUCKETS_RANKED: usize = 50;

/// Whole names first, then those that begin with `text`, then those that hold it.
pub async fn find(caller: &Caller, text: &str) -> Result<Vec<Match>, Problem> {
    let Caller { control, actor, .. } = caller;
    let wanted = text.trim().replace(char::is_control, "").to_lowercase();
    let mut found: Vec<Match> = Vec::new();
    let mut offer = |name: &str, note: String, place: Place| {
        found.push(Match { name: name.to_owned(), note, place });
    };
    for section in SECTIONS.iter().filter(|section| actor.role().may(section.needs)) {
        offer(section.label, "Page".to_owned(), section.page.clone().within(DEFAULT_NAME));
    }
    if !wanted.is_empty() {
        let filter = BucketFilter { search: Some(wanted.clone()), ..BucketFilter::default() };
        let first =
            |page_size| Ranking { order: SortKey::Name, descending: false, page: 1, page_size };
        let (mut buckets, all) =
            control.buckets.ranked(actor, &filter, first(BUCKETS_RANKED)).await?;
        if all > buckets.len() && buckets.iter().all(|bucket| bucket.name != text.trim()) {
            buckets.extend(control.buckets.get(actor, text.trim()).await.ok());
        }
        for bucket in buckets {
            offer(
                &bucket.name,
                format!("Bucket of {}", bucket.tenant),
                Page::Bucket(bucket.name.clone()).into(),
            );
        }
        for name in control.tenants.names(actor).await? {
            offer(&name, "Tenant".to_owned(), Page::Tenant(name.clone()).into());
        }
        for application in
            control.applications.ranked(actor, filter.search, first(MOST_MATCHES)).await?.0
        {
            offer(
                &application.name,
                "Application".to_owned(),
                Page::Application(application.name.clone()).into(),
            );
        }
    }
    if !wanted.is_empty() && actor.role().may(View) {
        for cluster in control.clusters.names(actor).await? {
            offer(&cluster, "Cluster".to_owned(), Page::Cluster(cluster.clone()).into());
            for node in control.nodes.list(actor, &cluster).await? {
                offer(&node.name, format!("Node at {}", node.address), Page::Node(node.id).into());
            }
        }
    }
    let rank = |found: &Match| match found.name.to_lowercase() {
        name if name == wanted => Some(0),
        name if name.starts_with(&wanted) => Some(1),
        name if name.contains(&wanted) => Some(2),
        _ => (matches!(found.place.page, Page::Node(_))
            && found.note.trim_start_matches("Node at ").contains(&wanted))
        .then_some(3),
    };
    found.retain(|found| rank(found).is_some());
    found.sort_by_cached_key(rank);
    found.truncate(MOST_MATCHES);
    Ok(found)
}
