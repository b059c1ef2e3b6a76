//! The form of a bucket's settings, and the dialogs that create one.

use memdeck_model::{connecting::SECRET_VARIABLE, copies::Copies};

use super::actions;
use super::data::{BucketForm, copies, following};
use crate::features::prelude::*;

/// How much a bucket that has `own_mb` may ask for.
fn quota_hint(own_mb: u64, data: &Loaded<BucketForm>) -> String {
    let left = |total: u64, allocated: u64| (total + own_mb).saturating_sub(allocated).max(own_mb);
    let tenant = data.tenant.as_ref().and_then(|it| Some(left(it.quota_mb?, it.allocated_mb)));
    match (&data.cluster, tenant) {
        (Some(it), _) => {
            let fits = it.fitting_mb.map(|mb| (mb + own_mb).saturating_sub(it.allocated_mb));
            let fits = fits.map(|mb| match it.share_memory {
                true => format!("Memory sharing lends out what it leaves unused. Even with every quota filled, about {mb} MB fit. "),
                false => format!("About {mb} MB fit without evictions. "),
            });
            let outside = it.outside_mb.filter(|mb| *mb > 0);
            let outside = outside.map(|mb| format!("Unmanaged keys take {mb} MB. "));
            let allowed = match it.overcommit {
                true => "The cluster allows overcommit.".to_owned(),
                false => format!("At most {} MB are allowed.", left(it.usable_mb, it.allocated_mb)),
            };
            [fits, outside, Some(allowed)].into_iter().flatten().collect()
        }
        (None, Some(room_mb)) => format!("Your tenant has room for {room_mb} MB."),
        (None, None) => "Over it, the bucket loses its least recently used items.".to_owned(),
    }
}

pub fn own_port(port: Option<u16>) -> Field {
    Field::number("port", "Own port", port.map(u64::from))
        .placeholder("None")
        .hint("Whoever reaches it on a gateway needs no login. Empty is none.")
        .half()
}

pub fn networks(allowed: &[String]) -> Field {
    Field::text("networks", "Networks")
        .value(allowed.join(", "))
        .placeholder("Any")
        .hint("Who may use its own port, such as 10.0.0.0/8, 192.168.1.7.")
}

/// What a bucket's form opens with. It outlasts the page that it was read from.
#[derive(Clone)]
pub struct BucketPreset {
    pub quota_mb: Option<u64>,
    pub quota_hint: String,
    pub cluster: String,
    /// Those that the form offers, if they are several.
    clusters: Vec<String>,
    tenant: String,
    /// None for a tenant's admin, who gets only the fields that they may set.
    tenants: Option<Vec<String>>,
    application: String,
    copies: Copies,
    port: Option<u16>,
    networks: Vec<String>,
    anonymous: bool,
    protected: bool,
}

impl BucketPreset {
    /// For a new bucket. Those who have the cluster switcher have chosen its cluster there.
    pub fn new(data: &Loaded<BucketForm>) -> Self {
        let in_url = |section: &Route, name: &str| data.route.subject_or(section, name);
        Self {
            quota_mb: None,
            quota_hint: quota_hint(0, data),
            cluster: data.cluster_name.to_owned(),
            clusters: if data.cluster.is_none() { data.cluster_names.clone() } else { Vec::new() },
            tenant: in_url(&routes::TENANTS, "tenant").unwrap_or(DEFAULT_NAME).to_owned(),
            tenants: data.own_tenant.is_none().then(|| data.tenant_names.clone()),
            application: in_url(&routes::APPLICATIONS, "application")
                .unwrap_or_default()
                .to_owned(),
            copies: Copies::ONE,
            port: data.free_port,
            networks: Vec::new(),
            anonymous: false,
            protected: false,
        }
    }

    /// For a copy of `bucket`, which is open to no more clients than that is.
    fn like(bucket: &Bucket, data: &Loaded<BucketForm>) -> Self {
        Self {
            quota_mb: Some(bucket.quota_mb),
            cluster: bucket.cluster.clone(),
            clusters: data.cluster_names.clone(),
            tenant: bucket.tenant.clone(),
            copies: bucket.copies,
            port: bucket.port.and(data.free_port),
            networks: bucket.networks.clone(),
            ..Self::new(data)
        }
    }

    pub fn of(bucket: &Bucket, data: &Loaded<BucketForm>) -> Self {
        let Bucket { port, anonymous, protected, .. } = *bucket;
        let (quota_hint, application) =
            (quota_hint(bucket.quota_mb, data), bucket.application.clone());
        Self { quota_hint, application, port, anonymous, protected, ..Self::like(bucket, data) }
    }

    /// Adds the fields that creating and editing share.
    pub fn fields(&self, dialog: Dialog) -> Dialog {
        let cluster =
            Field::choice("cluster", "Cluster", Choice::names(&self.clusters)).value(&self.cluster);
        let with_cluster =
            |dialog: Dialog| if self.clusters.len() > 1 { dialog.field(cluster) } else { dialog };
        let quota = Field::number("quota_mb", "Quota in MB", self.quota_mb).hint(&self.quota_hint);
        let application = Field::text("application", "Application")
            .value(&self.application)
            .placeholder("The bucket's name")
            .hint("A label for the buckets that one application keeps for many tenants.");
        let choices = Copies::CHOICES.map(|count| Choice::new(count.to_string(), copies(count)));
        let copies = Field::choice("copies", "Copies", choices.to_vec())
            .value(self.copies.to_string())
            .hint("With two or more, losing a node loses no key. The quota counts every copy.");
        let networks = networks(&self.networks);
        let protected = Field::flag("protected", "Protect from deletion", self.protected);
        let Some(tenants) = &self.tenants else {
            let dialog =
                with_cluster(dialog.field(quota)).field(copies).field(application).field(protected);
            return if self.port.is_some() { dialog.field(networks) } else { dialog };
        };
        let label = "Serve the shared port's clients that do not log in";
        let anonymous = Field::flag("anonymous", label, self.anonymous)
            .hint("Only one bucket can. It takes the role from any other.");
        let without_login = vec![own_port(self.port), networks.half(), anonymous];
        let tenant = Field::choice("tenant", "Tenant", Choice::names(tenants)).value(&self.tenant);
        with_cluster(dialog.half(quota).half(tenant))
            .field(copies)
            .field(application)
            .field(protected)
            .fold("Access without a login", self.port.is_some() || self.anonymous, without_login)
    }

    /// Completes `dialog` as one that creates a bucket. `source` says where its keys come from.
    pub fn creation(&self, dialog: Dialog, source: NewBucket) -> Dialog {
        let cluster = self.cluster.clone();
        self.fields(dialog.field(Field::name())).action("Create bucket", async move |values| {
            let bucket = NewBucket {
                name: values.parse::<Name>("name")?.to_string(),
                quota_mb: values.number("quota_mb")?,
                tenant: values.optional("tenant"),
                cluster: values.optional("cluster").or_else(|| Some(cluster.clone())),
                application: values.optional("application"),
                port: values.optional_number("port")?,
                networks: Some(values.list("networks")),
                anonymous: Some(values.flag("anonymous")),
                copies: Some(values.parse("copies")?),
                protected: Some(values.flag("protected")),
                ..source.clone()
            };
            let login = actions::create_bucket(bucket).await?;
            let page = following(&login.name, login.operation_id);
            Ok(with_secret("Created the bucket", &login).go_to(page))
        })
    }
}

pub fn secret(name: &str, secret: &Secret) -> Dialog {
    Dialog::new(format!("The secret of {name}")).secret("Secret", secret).text(format!(
        "On the shared port, clients log in as {name} with this secret. The snippets on the bucket's page read it from {SECRET_VARIABLE}."
    ))
}

pub fn with_secret(done: &str, login: &BucketLogin) -> Followup {
    let followup = Followup::applied(format!("{done} {}.", login.name), &login.applied);
    followup.then(secret(&login.name, &login.secret))
}

pub fn create(data: &Loaded<BucketForm>) -> Dialog {
    let preset = BucketPreset::new(data);
    let dialog = match preset.clusters.len() {
        2.. => Dialog::new("Create a bucket"),
        _ => Dialog::new(format!("Create a bucket in {}", preset.cluster)),
    };
    preset.creation(dialog, NewBucket::default())
}

pub fn copy(bucket: Bucket, data: &Loaded<BucketForm>) -> Dialog {
    let dialog = Dialog::new(format!("Copy {} into a new bucket", bucket.name)).text(format!(
        "The new bucket gets the keys of {}, with their values, flags and times to live. It serves once they are copied, and from then on the two are apart.",
        bucket.name
    ));
    let preset = BucketPreset::like(&bucket, data);
    preset.creation(dialog, NewBucket { copy_from: Some(bucket.name), ..NewBucket::default() })
}
