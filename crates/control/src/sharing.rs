//! Memory sharing: who has borrowed what, better quotas, and the curves on their way to the sweeper.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use memdeck_model::{
    buckets::{Bucket, MAX_QUOTA_MB},
    format::{megabytes, number, percent, plural},
    gateways::Applied,
    names::{BucketId, ClusterId},
    people::Permission,
    problem::{Problem, in_range},
    sharing::{BucketMemory, Loan, MemorySharing, QuotaChange, QuotaChanges, QuotaProposal},
    tenants::Tenant,
};
use memdeck_planner::sharing::{
    curve::MissCurve,
    proposal::{NoProposal, QuotaHolder, propose},
};
use memdeck_reconciler::{
    Publisher,
    loans::{LoanBoard, LoanPlan},
};
use memdeck_store::{
    Edits, Result, Store, buckets, clusters,
    loans::{self, LoanRow},
    tenants,
};
use memdeck_telemetry::insight::sizing::SizingModels;

use crate::{Actor, buckets::rules::check_quota};

/// The most quotas in one change, for which all other changes wait.
const MAX_CHANGES: usize = 500;

pub struct SharingService {
    pub(crate) store: Store,
    pub(crate) publisher: Publisher,
    pub(crate) loans: Arc<LoanBoard>,
    pub(crate) models: Arc<SizingModels>,
}

impl SharingService {
    /// A tenant's people have their own loans in their buckets.
    pub async fn of_cluster(&self, actor: &Actor, cluster: &str) -> Result<MemorySharing> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let cluster = clusters::find(&mut db, cluster).await?;
        let rows: Vec<LoanRow> = loans::of_cluster(&mut db, cluster.id).await?;
        let curves: Vec<Option<MissCurve>> =
            rows.iter().map(|row| self.models.miss_curve(row.id, row.quota_mb)).collect();
        let mut sharing = MemorySharing {
            share_memory: cluster.share_memory,
            borrowed_mb: rows.iter().map(|row| row.borrowed_mb).sum(),
            lent_mb: rows.iter().map(|row| row.lent_mb).sum(),
            items: rows.iter().zip(&curves).map(|(row, it)| describe(row, it.as_ref())).collect(),
            ..MemorySharing::default()
        };
        if cluster.share_memory {
            let LoanPlan { memory, problem, .. } = self.loans.plan(cluster.id);
            let borrowers = sharing.items.iter().filter(|it| it.loan.borrowed_mb > 0);
            sharing.misses_saved_per_second = borrowers
                .map(|it| it.misses_saved_per_second)
                .try_fold(0.0, |sum, it| Some(sum + it?));
            (sharing.memory, sharing.problem) = (memory, problem);
            sharing.summary = loans_in_words(&sharing);
        } else if sharing.borrowed_mb > 0 {
            sharing.summary = "Sharing is off. The next sweep takes the loans back.".to_owned();
        } else {
            let proposal = proposal(&rows, curves, &tenants::list(&mut db, None).await?);
            sharing.summary = proposal_in_words(proposal.as_ref());
            sharing.proposal = proposal.ok();
        }
        Ok(sharing)
    }

    /// Changes all of the quotas or none, as [`QuotaProposal::changes`] gives them.
    pub async fn set_quotas(
        &self,
        actor: &Actor,
        cluster: &str,
        wanted: QuotaChanges,
    ) -> Result<Applied> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        clusters::id_of(change.db(), cluster).await?;
        let mut items: Vec<QuotaChange> = wanted.items;
        let names: HashSet<&str> = items.iter().map(|it| it.bucket.as_str()).collect();
        if !(1..=MAX_CHANGES).contains(&items.len()) || names.len() < items.len() {
            let message = format!("Name from 1 to {MAX_CHANGES} buckets, each of them once.");
            return Err(Problem::invalid("items", message));
        }
        // Those that shrink make room for the others.
        items.sort_by_key(|it| it.to_mb > it.from_mb);
        for QuotaChange { bucket: name, from_mb, to_mb } in items {
            let before: Bucket = buckets::find(change.db(), None, &name).await?;
            let quota_mb: u64 =
                in_range("to_mb", to_mb.try_into().unwrap_or(i64::MAX), 1..=MAX_QUOTA_MB)?;
            if before.cluster != cluster {
                let message = format!("The bucket {name} is not in {cluster}.");
                return Err(Problem::conflict("bucket", message));
            } else if before.quota_mb != from_mb {
                let message = format!(
                    "The quota of {name} is {} MB, not {from_mb} MB. Nothing was changed. Ask for a new proposal.",
                    before.quota_mb
                );
                return Err(Problem::conflict("from_mb", message));
            }
            if quota_mb > from_mb {
                check_quota(change.db(), &before.tenant, cluster, quota_mb, Some(&before)).await?;
            }
            let mut edits = Edits::default();
            edits.note("quota in MB", from_mb, quota_mb);
            let Some(message) = edits.sentence(&format!("the bucket {name}")) else { continue };
            let after = Bucket { quota_mb, ..before };
            buckets::update(change.db(), &after).await?;
            change.log(buckets::event("bucket.changed", &after, message).edits(edits)).await?;
        }
        self.publisher.apply(change).await
    }

    /// A worker's step. The sweeper needs the curves, and the curves need to know what is borrowed.
    pub(crate) async fn exchange(&self) -> Result<()> {
        let mut curves: BTreeMap<ClusterId, HashMap<BucketId, MissCurve>> = BTreeMap::new();
        let mut borrowers: HashMap<BucketId, u64> = HashMap::new();
        for cluster in self.loans.clusters() {
            curves.insert(cluster, HashMap::new());
            borrowers.extend(self.loans.plan(cluster).held);
        }
        self.models.set_borrowers(&borrowers);
        for bucket in &self.publisher.hub.snapshot().buckets {
            if let Some(curves) = curves.get_mut(&bucket.cluster) {
                let curve = self.models.miss_curve(bucket.id, bucket.quota_mb);
                curves.extend(curve.map(|curve| (bucket.id, curve)));
            }
        }
        curves.into_iter().for_each(|(cluster, curves)| self.loans.set_curves(cluster, curves));
        self.loans.sync().await
    }
}

fn describe(row: &LoanRow, curve: Option<&MissCurve>) -> BucketMemory {
    let LoanRow { quota_mb, bytes, borrowed_mb, lent_mb, .. } = *row;
    let saved =
        |curve: &MissCurve| if borrowed_mb > 0 { curve.extra_misses_at(quota_mb) } else { 0.0 };
    BucketMemory {
        bucket: row.name.clone(),
        tenant: row.tenant.clone(),
        quota_mb,
        bytes,
        loan: Loan { borrowed_mb, lent_mb },
        hit_ratio: curve.map(|curve| curve.hit_ratio),
        hit_ratio_at_quota: curve.map(|curve| curve.hit_ratio_at(quota_mb)),
        misses_saved_per_second: curve.map(|curve| saved(curve).max(0.0)),
    }
}

/// A bucket without a curve keeps its quota: it may be asleep, and need it all.
fn proposal(
    rows: &[LoanRow],
    curves: Vec<Option<MissCurve>>,
    tenants: &[Tenant],
) -> Result<QuotaProposal, NoProposal> {
    let spare = |it: &Tenant| Some((it.name.clone(), it.quota_mb?.saturating_sub(it.allocated_mb)));
    let (limited, spare_mb): (Vec<String>, Vec<u64>) = tenants.iter().filter_map(spare).unzip();
    let holder = |(row, curve): (&LoanRow, Option<MissCurve>)| {
        let (curve, name, quota_mb) = (curve?, row.name.clone(), row.quota_mb);
        let tenant = limited.iter().position(|name| *name == row.tenant);
        Some(QuotaHolder { name, quota_mb, tenant, curve })
    };
    let mut holders: Vec<QuotaHolder> = rows.iter().zip(curves).filter_map(holder).collect();
    holders.sort_by_key(|it| std::cmp::Reverse(it.quota_mb));
    holders.truncate(MAX_CHANGES);
    propose(&holders, &spare_mb)
}

fn loans_in_words(sharing: &MemorySharing) -> String {
    let borrowers: usize = sharing.items.iter().filter(|it| it.loan.borrowed_mb > 0).count();
    let saved: String = match sharing.misses_saved_per_second {
        Some(saved) => {
            format!("By the curves' estimate that saves {} misses a second.", number(saved.round()))
        }
        None => "What that saves is not known until each borrower has a curve.".to_owned(),
    };
    match &sharing.problem {
        Some(problem) => problem.clone(),
        None if borrowers > 0 => {
            let lent: String = megabytes(sharing.borrowed_mb);
            format!("{lent} is lent to {}. {saved}", plural(borrowers, "bucket"))
        }
        None if sharing.memory.is_none() => "No sweep has measured the nodes yet.".to_owned(),
        None => {
            "Nothing is lent: no full bucket's curve shows a gain from the memory that is spare."
                .to_owned()
        }
    }
}

fn proposal_in_words(proposal: Result<&QuotaProposal, &NoProposal>) -> String {
    let reason: &str = match proposal {
        Ok(QuotaProposal { items, misses_saved_share, .. }) => {
            return format!(
                "Other quotas for {}, with the same sum, would save an estimated {} of the misses.",
                plural(items.len(), "bucket"),
                percent(*misses_saved_share)
            );
        }
        Err(NoProposal::FewCurves) => "fewer than two buckets have had enough gets for a curve",
        Err(NoProposal::NoneCanSpare) => "no bucket's curve shows that it can spare memory",
        Err(NoProposal::LittleGain) => "within tenants' quotas, none would save 2% of the misses",
    };
    format!("No other quotas are proposed: {reason}.")
}
