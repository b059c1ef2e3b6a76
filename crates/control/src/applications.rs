//! Reading applications.

use memdeck_model::{
    applications::Application,
    buckets::BucketFilter,
    page::{Page, PageRequest},
    people::Permission,
    problem::Problem,
};
use memdeck_store::{
    Result, Store, applications,
    ranking::{RankedRows, Ranking},
};

use crate::Actor;

pub struct ApplicationService {
    pub(crate) store: Store,
}

impl ApplicationService {
    /// A page of the applications whose names hold `search`, and how many do.
    pub async fn ranked(
        &self,
        actor: &Actor,
        search: Option<String>,
        ranking: Ranking,
    ) -> Result<(Vec<Application>, usize)> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let (tenant, filter) =
            (actor.tenant_id(), BucketFilter { search, ..BucketFilter::default() });
        let (names, total) =
            ranking.names(&mut db, tenant, &filter, RankedRows::Applications).await?;
        Ok((applications::named(&mut db, tenant, &names).await?, total))
    }

    /// One application, with the buckets that `actor` sees. Without any, it does not exist.
    pub async fn get(&self, actor: &Actor, name: &str) -> Result<Application> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let found =
            applications::named(&mut db, actor.tenant_id(), &[name.to_owned()]).await?.pop();
        found.ok_or_else(|| Problem::not_found(format!("There is no application named {name}.")))
    }

    /// The applications, by name, with the buckets that `actor` sees.
    pub async fn list(&self, actor: &Actor, page: &PageRequest) -> Result<Page<Application>> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let names: Vec<String> = applications::names(&mut db, actor.tenant_id(), page).await?;
        let Page { items: names, next } = page.close(names, String::clone);
        Ok(Page { items: applications::named(&mut db, actor.tenant_id(), &names).await?, next })
    }
}
